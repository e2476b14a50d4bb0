export * from "@seawall/core/config"
