import { PgClient } from "@effect/sql-pg"
import { it } from "@effect/vitest"
import { CheckpointStore } from "@seawall/kernel"
import { PostgresCheckpointStore, PostgresStore } from "@seawall/kernel/postgres"
import { Context, Effect, Layer, Redacted } from "effect"
import { vi } from "vitest"
import { query } from "../../../../test/support/postgres.ts"
import { relayForTest } from "../../../../test/support/postgresRelay.ts"
import { storesOf } from "../eventStore/support.ts"

export * from "../../../../test/support/postgres.ts"
export { appendOf, outcomeOf, storesOf, test, textsOf, together } from "../eventStore/support.ts"

/** Limits that no busy machine reaches. */
export const longTimeouts = { timeout: "1 minute", retryFor: "2 minutes" }

export const open = (url, options = {}) => storesOf(PostgresStore.layer({ url, ...longTimeouts, ...options }))

/** A short timeout could also expire while a busy machine opens the store. */
export const openWithShortTimeout = (url, options) =>
  Effect.andThen(open(url), Effect.retry(open(url, { timeout: 300, ...options }), { times: 100 }))

export const openCheckpoints = (url, options = {}) =>
  Effect.map(Layer.build(PostgresCheckpointStore.layer({ url, ...longTimeouts, ...options })), (context) =>
    Context.get(context, CheckpointStore.CheckpointStore)
  )

/** A kernel as a process of its own would have it. Without `handle`, which does every action, it is a client. */
export const boot = Effect.fnUntraced(function* (kernel, url, { handle, cluster = Layer.empty, ...options } = {}) {
  const layer = handle === undefined ? kernel.layerClient : kernel.layer({ work: handle, once: handle })
  const stores = PostgresStore.layer({ url, ...longTimeouts, pollInterval: 50, ...options })
  return Context.get(yield* Layer.build(Layer.fresh(Layer.provide(layer, [stores, cluster]))), kernel)
})

/** A test in real time. */
export const live = (name, body) => it.live(name, () => Effect.gen(body), 120_000)

export const fork = (effect) => Effect.forkChild(effect, { startImmediately: true })

export const sql = (url, text, values) => Effect.promise(() => query(url, text, values))

export const eventually = (check) => Effect.promise(() => vi.waitFor(check, { timeout: 50_000, interval: 20 }))

/** Another program's connection, which stays open so that it can hold a transaction. */
export const otherConnection = Effect.fnUntraced(function* (url) {
  const context = yield* Layer.build(PgClient.layer({ url: Redacted.make(url) }))
  const connection = yield* Context.get(context, PgClient.PgClient).reserve
  return (text) => connection.executeUnprepared(text, [], undefined)
})

/**
 * A relay in front of a server. `onNext(text, intercept)` picks the next message to the server that holds `text`, and calls
 * `intercept({ bytes, near, far })` in place of passing it on. From then on that connection is the test's to handle.
 */
export const relayTo = (url) =>
  Effect.promise(async () => {
    const seen = []
    let trap
    const join = (near, far) => {
      const [endFar, endNear] = [() => far.destroy(), () => near.end()]
      near.on("close", endFar)
      far.on("close", endNear).on("data", (bytes) => near.write(bytes))
      near.on("data", (bytes) => {
        seen.push(bytes)
        if (trap === undefined || !bytes.includes(trap.text)) return void far.write(bytes)
        const { intercept } = trap
        trap = undefined
        near.off("close", endFar).removeAllListeners("data")
        far.off("close", endNear).removeAllListeners("data")
        intercept({ bytes, near, far })
      })
    }
    return {
      url: await relayForTest(url, () => Number(new URL(url).port), join),
      onNext: (text, intercept) => void (trap = { text, intercept }),
      /** How many times the server has been sent `text`. */
      count: (text) => Buffer.concat(seen).toString("latin1").split(text).length - 1
    }
  })

/** Sends a message to the server, and waits until the server says that it is ready for the next. */
export const deliver = ({ bytes, far }) =>
  new Promise((resolve) => {
    far.on("data", (reply) => reply.includes("Z\0\0\0\x05I") && resolve())
    far.write(bytes)
  })

/** The server does the work, and the connection drops before its reply is forwarded. */
export const loseReply = (caught) => deliver(caught).then(() => caught.near.destroy())

/** Text that only a batch of appends has. */
export const APPEND = "WITH batch"
