import { execFile } from "node:child_process"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { expect, it } from "vitest"

it("after 1,000 policies with health checks are made and closed, no check runs and the process exits", async () => {
  const program = fileURLToPath(new URL("fixtures/manyHealthChecks.ts", import.meta.url))
  const { stdout } = await promisify(execFile)(process.execPath, ["--conditions=seawall-source", program], {
    timeout: 55_000
  })
  const { whileOpen, ...left } = JSON.parse(stdout)
  expect(whileOpen).toBeGreaterThanOrEqual(5000)
  expect(left).toEqual({ afterwards: 0, policies: 0, metrics: 0 })
})
