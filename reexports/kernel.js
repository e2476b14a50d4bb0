export * from "@seawall/kernel"
