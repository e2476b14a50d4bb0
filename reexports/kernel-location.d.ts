export * from "@seawall/kernel/location"
