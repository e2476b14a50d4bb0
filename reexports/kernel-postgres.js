export * from "@seawall/kernel/postgres"
