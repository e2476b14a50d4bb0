export * from "@seawall/kernel/files"
