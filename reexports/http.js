export * from "@seawall/core/http"
