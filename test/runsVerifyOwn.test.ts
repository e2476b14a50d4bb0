import { Effect, Redacted } from "effect"
import { expect, it } from "vitest"
import { Delivery } from "../packages/gateway/src/internal/durable/deliveryKernel.ts"
import { JOB, jsonLines, onStore } from "./support/runsCommand.ts"
import { expected } from "./support/storedRuns.ts"

it("verify replays the runs of durable routes with no module, beside other kernels' runs", async () => {
  const { direct, text } = onStore()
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
}, 120_000)
