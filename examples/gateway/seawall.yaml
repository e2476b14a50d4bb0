# The gateway that `npm start` and `npm run demo` run. Each service has a pool of its own, so none can starve another.
listen: ${GATEWAY_LISTEN:-127.0.0.1:8080}
admin: ${GATEWAY_ADMIN:-127.0.0.1:9901}
store: ${GATEWAY_STORE:-seawall.db}

x-defaults: &defaults
  deadline: 5s
  timeout: 2s
  retry: { maxAttempts: 2, initialDelay: 50ms }
  circuitBreaker: { failureThreshold: 5, successThreshold: 2, recoveryTimeout: "${RECOVERY_TIMEOUT:-2s}" }
  bulkhead: { maxConcurrent: 10, maxQueue: 100, maxWait: 2s }

pools:
  payments:
    <<: *defaults
    targets: ["${PAYMENTS_URL:-http://127.0.0.1:9001}"]
  inventory:
    <<: *defaults
    targets: ["${INVENTORY_URL:-http://127.0.0.1:9002}"]
    hedge: { delay: 100ms }
  analytics:
    <<: *defaults
    targets: ["${ANALYTICS_URL:-http://127.0.0.1:9003}"]

routes:
  - { path: /payments, pool: payments }
  - { path: /receipts, pool: payments, durable: { maxDelay: 5s } }
  - { path: /inventory, pool: inventory }
  - { path: /analytics, pool: analytics }
