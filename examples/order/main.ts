/** Two orders on SQLite. Both wait for approval while the application restarts; one then ships, and one is refunded. */
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { NodeRuntime } from "@effect/platform-node"
import { Kernel } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Console, Effect, Layer } from "effect"
import { Order, Refused } from "./order.ts"

// A real handler passes `idempotencyKey` on to its dependency, because a crash can make it run again.
const Orders = Order.layer(
  {
    reserve: (sku) => Console.log(`  reserved the ${sku}`),
    charge: Effect.fn(function* (cents, { runId, attempt }) {
      if (runId === "order-1" && attempt === 1) {
        yield* Console.log("  the bank is busy")
        return yield* Kernel.transient("The bank is busy.")
      }
      yield* Console.log(`  charged ${cents} cents on attempt ${attempt}`)
      return `charge-for-${runId}`
    }),
    ship: Effect.fn(function* (sku) {
      if (sku === "piano") {
        yield* Console.log("  the carrier will not take the piano")
        return yield* new Refused({ why: "Too heavy" })
      }
      yield* Console.log(`  shipped the ${sku}`)
      return "parcel-7"
    }),
    refund: (chargeId) => Console.log(`  refunded ${chargeId}`),
    release: (sku) => Console.log(`  put the ${sku} back in stock`)
  },
  { drainTimeout: "10 seconds" }
)

const place = Effect.fn(function* (id: string, sku: string, cents: number) {
  yield* Console.log(`Placing ${id}`)
  yield* Order.start(id, { sku, cents })
  // A run is also blocked while it waits to try an action again.
  const status = yield* Effect.repeat(Effect.delay(Order.runUntilBlocked(id), "20 millis"), {
    until: (status) => status._tag !== "Running" && (status._tag !== "Blocked" || status.on._tag !== "Retry")
  })
  yield* Console.log(`  ${status._tag === "Blocked" ? "waiting for approval" : status._tag}`)
})

const approve = Effect.fn(function* (id: string) {
  yield* Console.log(`Approving ${id}`)
  yield* Order.signal(id, "approval", true)
  const result = yield* Order.result(id)
  const { seq } = yield* Order.verify(id)
  yield* Console.log(`  result: ${result} (${seq} events, verified)`)
})

const program = Effect.gen(function* () {
  const folder = yield* Effect.acquireRelease(
    Effect.sync(() => mkdtempSync(join(tmpdir(), "seawall-order-"))),
    (folder) => Effect.sync(() => rmSync(folder, { recursive: true }))
  )
  const App = Layer.provide(Orders, SqliteStore.layer({ path: join(folder, "orders.db") }))

  yield* Effect.provide(Effect.all([place("order-1", "lamp", 4900), place("order-2", "piano", 250_000)]), App)
  yield* Console.log("Restarting: only the database is left")
  yield* Effect.provide(Effect.all([approve("order-1"), approve("order-2")]), App)
})

NodeRuntime.runMain(Effect.scoped(program))
