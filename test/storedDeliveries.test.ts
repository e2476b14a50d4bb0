import { StoreLocation } from "@seawall/kernel/location"
import { copyFileSync, readFileSync } from "node:fs"
import { Effect, Layer } from "effect"
import { expect, it } from "vitest"
import { Delivery } from "../packages/gateway/src/internal/durable/deliveryKernel.ts"
import { durableProxy, hang, newStore, upstream } from "./support/durableGateway.ts"

const fixture = (name) => new URL(`fixtures/durable-0.1/${name}`, import.meta.url)

/** What each request's status address said in release 0.1. */
const expected = JSON.parse(readFileSync(fixture("expected.json"), "utf8"))
const body = Buffer.from([0, 255, 1, 254])
const authorization = "Bearer not-a-real-token"

const copy = () => {
  const store = newStore()
  copyFileSync(fixture("runs.sqlite"), store)
  return store
}

const open = (service) =>
  durableProxy(service, { retention: "36000d", callerHeaders: ["authorization"] }, { store: copy() })

const addressOf = (name) => ({ headers: { location: expected[name].location } })

it("verifies the durable requests that release 0.1 stored", async () => {
  const verify = Effect.forEach(Object.values(expected), ({ id }) => Delivery.verify(id))
  const replayed = await Effect.runPromise(
    Effect.provide(verify, Layer.provide(Delivery.layerClient, StoreLocation.layer(copy())))
  )
  const statuses = ["Completed", "Failed", "Blocked", "Failed", "Cancelled", "Running"]
  expect(replayed.map(({ status }) => status._tag)).toEqual(statuses)
})

it("serves their status addresses as it did, and knows their keys", async () => {
  const gateway = await open(await upstream(hang))
  for (const [name, report] of Object.entries(expected)) {
    const updatedAt = report.status === "pending" ? expect.any(String) : report.updatedAt
    expect(await gateway.status(addressOf(name))).toMatchObject({ ...report, updatedAt })
    const repeat = await gateway.post(`key-${name}`, { path: `/${name}?n=1`, headers: { authorization }, body })
    expect([repeat.status, repeat.headers.location]).toEqual([202, report.location])
  }
})

it("delivers those that were waiting or interrupted, and a failed one once it is retried", async () => {
  const service = await upstream()
  const gateway = await open(service)
  await gateway.admin(`runs/retry?id=${expected.refused.id}`, "POST")
  const names = ["refused", "sending", "waiting"]
  for (const name of names) await gateway.reaches(addressOf(name))
  expect(service.seen.toSorted((a, b) => a.url.localeCompare(b.url))).toMatchObject(
    names.map((name) => ({
      method: "POST",
      url: `/${name}?n=1`,
      body,
      headers: { "idempotency-key": `key-${name}`, authorization }
    }))
  )
})
