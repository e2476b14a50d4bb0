import { join } from "node:path"
import { defineConfig } from "vitest/config"

// The condition sends `@seawall/*` imports to the sources, so no test can run against a stale build.
const conditions = ["seawall-source", "node"]

export default defineConfig({
  ssr: { resolve: { conditions } },
  test: {
    include: ["packages/*/test/**/*.test.ts", "test/**/*.test.ts"],
    testTimeout: 60_000,
    // Most tests wait on sockets or on other processes, so no core needs to be kept free.
    maxWorkers: "100%",
    // The processes that tests start would each strip and compile the same sources. Entries are keyed by content.
    env: { NODE_COMPILE_CACHE: join(import.meta.dirname, "node_modules/.cache/compile") }
  }
})
