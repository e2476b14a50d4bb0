import { readdirSync } from "node:fs"
import { EventStore, Kernel, SnapshotStore } from "@seawall/kernel"
import { Effect, Layer } from "effect"
import { TestClock } from "effect/testing"
import { expect, it } from "vitest"
import { Order } from "../examples/order/order.ts"
import { node, scratchFolder } from "./support/process.ts"

const linesOf = async (example) => {
  const TMPDIR = scratchFolder()
  const { code, stdout, stderr } = await node([`examples/${example}/main.ts`], { env: { TMPDIR } }).exited
  expect([code, stderr, readdirSync(TMPDIR)]).toEqual([0, "", []])
  return stdout.trimEnd().split("\n")
}

it("the order example ships after a restart, and refunds what cannot be shipped", async () => {
  expect(await linesOf("order")).toEqual([
    "Placing order-1",
    "  reserved the lamp",
    "  the bank is busy",
    "  charged 4900 cents on attempt 2",
    "  waiting for approval",
    "Placing order-2",
    "  reserved the piano",
    "  charged 250000 cents on attempt 1",
    "  waiting for approval",
    "Restarting: only the database is left",
    "Approving order-1",
    "  shipped the lamp",
    "  result: shipped as parcel-7 (13 events, verified)",
    "Approving order-2",
    "  the carrier will not take the piano",
    "  refunded charge-for-order-2",
    "  put the piano back in stock",
    "  result: could not be shipped, and refunded (15 events, verified)"
  ])
})

it.each([
  ["is never approved", undefined, "not approved in time, and refunded", "reserve charge refund release"],
  ["is rejected", false, "rejected, and refunded", "reserve charge refund release"],
  ["may have been shipped", true, 'Run "o" failed. This order needs a person to settle it.', "reserve charge ship"]
])("an order that %s is refunded only if that is safe", (_, approval, outcome, actions) => {
  const fine = () => Effect.void
  const ship = () => Effect.fail(Kernel.transient("No answer."))
  const Orders = Order.layer({ reserve: fine, charge: () => Effect.succeed("c"), ship, refund: fine, release: fine })
  return Effect.gen(function* () {
    yield* Order.start("o", { sku: "lamp", cents: 1 })
    if (approval !== undefined) yield* Order.signal("o", "approval", approval)
    while ((yield* Order.runUntilBlocked("o"))._tag === "Blocked") yield* TestClock.adjust("1 day")
    expect(yield* Effect.catch(Order.result("o"), ({ message }) => Effect.succeed(message))).toBe(outcome)
    const requests = (yield* Order.timeline("o")).events.filter(({ type }) => type === "ActionRequested")
    expect(requests.map(({ action }) => action).join(" ")).toBe(actions)
  }).pipe(
    Effect.provide(Layer.provide(Orders, [EventStore.layerMemory, SnapshotStore.layerMemory])),
    Effect.provide(TestClock.layer()),
    Effect.runPromise
  )
})

it("the agent example is denied a tool, asks a person before it sends, and is stopped by its budget", async () => {
  const lines = await linesOf("agent")
  expect(lines.slice(0, 11)).toEqual([
    "Task: Tell Ada when high tide is",
    "  the model chose search (100 tokens)",
    '    search ran with "high tide"',
    "  the model chose deleteFiles (200 tokens)",
    "  the model chose sendEmail (300 tokens)",
    '    a person is asked: Send "High tide is at 6:40"? Yes.',
    '    sendEmail ran with "High tide is at 6:40"',
    "  the model chose answer (400 tokens)",
    "  event 8 denied deleteFiles: The action deleteFiles is not on the allow-list.",
    '  Completed with "Ada has been told." after 6 calls and 1000 tokens',
    "Task: Read the whole web"
  ])
  expect(lines.slice(-4)).toEqual([
    "  the model chose search (500 tokens)",
    "  event 20 denied search: The run has cost 1500, and its budget is 1200.",
    "  event 21 denied think: The run has cost 1500, and its budget is 1200.",
    "  Failed after 9 calls and 1500 tokens"
  ])
})
