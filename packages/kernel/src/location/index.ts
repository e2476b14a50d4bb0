export * as StoreLocation from "./StoreLocation.ts"
