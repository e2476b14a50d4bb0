import { EventStore, SnapshotStore } from "@seawall/kernel"
import { Context, Effect, Layer } from "effect"

export { seeded, test } from "../checkpoint/support.ts"
export { appendOf } from "./fixtures/appends.ts"

/** Both stores of a layer, open until the scope closes. */
export const storesOf = (layer) =>
  Effect.map(Layer.build(layer), (context) => ({
    ...Context.get(context, EventStore.EventStore),
    snapshots: Context.get(context, SnapshotStore.SnapshotStore)
  }))

/** "ok", or the reason or the tag of the error. */
export const outcomeOf = (effect) =>
  Effect.match(effect, { onSuccess: () => "ok", onFailure: (error) => error.reason ?? error._tag })

export const together = (effects) => Effect.all(effects.map(outcomeOf), { concurrency: "unbounded" })

export const textsOf = (store, id) =>
  Effect.map(store.read(id, 0, Infinity), (events) => events.map(({ data }) => data))

/** Lets the event loop turn, in real time. */
export const turns = (count) =>
  Effect.promise(async () => {
    for (let turn = 0; turn < count; turn++) await new Promise((resolve) => setTimeout(resolve, 1))
  })

/** Goes before a command, to limit its files to that many blocks of 512 bytes. */
export const underSizeLimit = (blocks) => ["sh", "-c", `ulimit -f ${blocks} && exec "$@"`, "sh"]
