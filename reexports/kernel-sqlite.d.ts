export * from "@seawall/kernel/sqlite"
