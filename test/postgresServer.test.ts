import * as fs from "node:fs"
import { expect, it, vi } from "vitest"
import { needPostgres, query } from "./support/postgres.ts"
import { node, scratchFolder } from "./support/process.ts"

const SCRIPT = `
  import { startPostgres } from "./test/support/postgres.ts"
  console.log(JSON.stringify(await startPostgres()))`

it("a test's Postgres starts under a private temp folder, and goes with its files when the test is killed", async () => {
  needPostgres()
  const { child, output } = node(["--input-type=module", "--eval", SCRIPT], { env: { TMPDIR: scratchFolder() } })
  await vi.waitUntil(() => output.stdout.endsWith("\n") || child.exitCode !== null, { timeout: 100_000 })
  expect(output.stderr).toBe("")
  const { url, folder } = JSON.parse(output.stdout)
  expect(await query(url, "SELECT 1 AS one")).toEqual([{ one: 1 }])
  child.kill("SIGKILL")
  await vi.waitUntil(() => !fs.existsSync(folder), { timeout: 100_000 })
  await expect(query(url, "SELECT 1")).rejects.toMatchObject({ reason: { _tag: "ConnectionError" } })
}, 240_000)
