export * from "@seawall/core/workers"
