export * from "@seawall/core/redis"
