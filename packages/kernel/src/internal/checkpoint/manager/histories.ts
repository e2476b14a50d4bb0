/** Every actor's checkpoints in one store. An actor has a ledger only while something is using it. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { catchInvalidSync } from "../format/errors.ts"
import type { Checkpoint } from "../format/model.ts"
import type { Store } from "../store.ts"
import { entryOf, readCatalog, stemOf } from "./catalog.ts"
import { type ActorHistory, capture, makeActorHistory } from "./history.ts"
import type { Counters } from "./make.ts"
import type { ResolvedSettings } from "./settings.ts"
import type { ActorId, Entry, Manager, Request, SaveError } from "./types.ts"

export interface Histories extends Pick<Manager, "list" | "loadLatest"> {
  /** Keeps what the actor's next delta needs until the scope closes. */
  readonly retain: (actor: ActorId) => Effect.Effect<unknown, never, Scope.Scope>
  /** Call it inside `uninterruptibleMask`: it captures the bytes and counts the write at once, before its effect runs. */
  readonly write: (
    request: Request,
    checkpoint: Checkpoint,
    origin: "requested" | "direct",
    restore: <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>
  ) => Effect.Effect<Entry, SaveError>
  /** How many writes have not ended, of one actor or of all. */
  readonly writing: (actor?: ActorId) => number
}

export interface HistoriesOptions {
  readonly store: Store
  readonly prefix: string
  readonly settings: () => ResolvedSettings
  readonly counters: Counters
  readonly onWriteEnded: (actor: ActorId, restartsInterval: boolean) => void
}

interface HistoryEntry {
  readonly history: ActorHistory
  refCount: number
  writes: number
}

export const makeHistories = ({ store, prefix, settings, counters, onWriteEnded }: HistoriesOptions): Histories => {
  const byActor = new Map<string, HistoryEntry>()
  const onDamage = Effect.sync(() => counters.add("damaged"))
  let lastOrder = 0

  const open = (id: ActorId): HistoryEntry => {
    const actor = String(id)
    let held = byActor.get(actor)
    if (held === undefined) {
      const history = makeActorHistory({ store, actor, stem: stemOf(prefix, actor), settings, onDamage })
      byActor.set(actor, (held = { history, refCount: 0, writes: 0 }))
    }
    held.refCount++
    return held
  }
  const close = (id: ActorId, held: HistoryEntry): void => {
    if (--held.refCount === 0 && !held.history.hasDamage()) byActor.delete(String(id))
  }
  const retain = (actor: ActorId) =>
    Effect.acquireRelease(
      Effect.sync(() => open(actor)),
      (held) => Effect.sync(() => close(actor, held))
    )

  const write: Histories["write"] = ({ id, actor }, checkpoint, origin, restore) => {
    const captured = catchInvalidSync(() => capture(checkpoint, String(actor), id, settings().fullEvery > 1))
    const order = ++lastOrder
    const held = open(actor)
    held.writes++
    return Effect.onExit(restore(Effect.flatMap(captured, (taken) => held.history.write(taken, order))), (exit) =>
      Effect.sync(() => {
        held.writes--
        close(actor, held)
        counters.add(Exit.isSuccess(exit) ? "completed" : Cause.hasInterruptsOnly(exit.cause) ? "cancelled" : "failed")
        // A direct save that fails must not put off the periodic one.
        onWriteEnded(actor, origin === "requested" || Exit.isSuccess(exit))
      })
    )
  }

  return {
    retain,
    write,
    writing: (actor) =>
      actor === undefined
        ? Array.from(byActor.values()).reduce((sum, held) => sum + held.writes, 0)
        : (byActor.get(String(actor))?.writes ?? 0),
    loadLatest: (actor, options) =>
      Effect.scoped(Effect.flatMap(retain(actor), ({ history }) => history.load(options?.before?.name))),
    list: (actor) =>
      Effect.map(readCatalog(store, stemOf(prefix, String(actor))), ({ entries }) => entries.map(entryOf))
  }
}
