/** The `seawall` command mounts the kernel's commands. Their own tests are in packages/kernel/test/cli. */
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { Checkpoint } from "@seawall/kernel"
import { Effect, Redacted } from "effect"
import { expect, it } from "vitest"
import { Delivery } from "../packages/gateway/src/internal/durable/deliveryKernel.ts"
import { scratchFolder, seawall, seawallKernel } from "./support/process.ts"
import { expectError, JOB, jsonLines, onStore } from "./support/runsCommand.ts"
import { copyOfStore, expected } from "./support/storedRuns.ts"

it("verify replays the runs of durable routes with no module, beside other kernels' runs", async () => {
  const { direct, text, path } = onStore(undefined, seawall)
  await direct(
    Effect.provide(
      Delivery.start("request", {
        method: "POST",
        path: "/a",
        route: "/",
        pool: "main",
        maxAgeMillis: 1000,
        bodyBytes: 0,
        requestId: "1",
        host: "a",
        acceptedAt: 0,
        content: Redacted.make({ target: "/a", headers: [], body: "", token: "t" })
      }),
      Delivery.layerClient
    )
  )
  const how = async (...args) =>
    jsonLines(await text("verify", "request", "completed", "--format", "json", ...args)).map(({ checked }) => checked)
  expect([await how(), await how(...JOB)]).toEqual([
    ["replay", "hashes"],
    ["replay", "replay"]
  ])
  expect(await text("verify")).toContain(`0 failed. Only the hash chains were checked for ${expected.length} runs.`)
  expect(await onStore(path).json("verify", "request")).toMatchObject({ ok: true, checked: "hashes" })
}, 120_000)

it("seawall prints what seawall-kernel does, under its own name", async () => {
  const [store, file] = [copyOfStore(), join(scratchFolder(), "a.rkcp")]
  writeFileSync(file, Effect.runSync(Checkpoint.encode(Checkpoint.make())))
  for (const [code, ...args] of [
    [0, "runs", "show", "completed", "--store", store],
    [1, "runs", "list", "--status", "lost", "--store", store],
    [0, "runs", "--help"],
    [1, "checkpoint", "verify", file, store]
  ]) {
    const [mounted, alone] = await Promise.all([seawall(...args).exited, seawallKernel(...args).exited])
    expect(JSON.stringify(mounted)).toBe(JSON.stringify(alone).replaceAll("seawall-kernel", "seawall"))
    expect(mounted.code).toBe(code)
  }
}, 120_000)

it("seawall hides a password in its arguments, in its own commands and in the kernel's", async () => {
  const url = "postgres://tester:hush@127.0.0.1/db"
  const redacted = /^(?!.*hush).*tester:\*\*\*@127/
  await expectError(seawall("gateway", url).exited, redacted)
  await expectError(seawall("runs", "show", url, "--store", copyOfStore()).exited, redacted)
})
