export * as RedisSharing from "./RedisSharing.ts"
