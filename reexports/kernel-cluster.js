export * from "@seawall/kernel/cluster"
