export * from "@seawall/kernel/cli"
