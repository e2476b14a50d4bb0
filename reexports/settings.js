export * from "@seawall/core/settings"
