import { defineConfig } from "vitest/config"

// The condition sends `@seawall/*` imports to the sources, so no test can run against a stale build.
const conditions = ["seawall-source", "node"]

export default defineConfig({
  ssr: { resolve: { conditions } },
  test: {
    include: ["packages/*/test/**/*.test.ts", "test/**/*.test.ts"],
    testTimeout: 60_000
  }
})
