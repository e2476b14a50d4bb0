export * from "@seawall/core"
