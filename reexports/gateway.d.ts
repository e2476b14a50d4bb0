export * from "@seawall/gateway"
