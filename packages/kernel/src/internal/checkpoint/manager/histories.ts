/** Every actor's checkpoints in one store. An actor has a ledger only while something is using it. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { attemptNow } from "../format/errors.ts"
import type { Checkpoint } from "../format/model.ts"
import type { Store } from "../store.ts"
import { capture } from "./capture.ts"
import { readCatalog } from "./catalog.ts"
import { type ActorHistory, makeLedger } from "./history.ts"
import { entryOf, stemOf } from "./fileNames.ts"
import type { Resolved } from "./settings.ts"
import type { Counters } from "./stats.ts"
import type { ActorId, Entry, Manager, Request, SaveError } from "./types.ts"

export interface Histories extends Pick<Manager, "list" | "loadLatest"> {
  /** Keeps what the actor's next delta needs until the scope closes. */
  readonly hold: (actor: ActorId) => Effect.Effect<unknown, never, Scope.Scope>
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

export interface ArchiveOptions {
  readonly store: Store
  readonly prefix: string
  readonly settings: () => Resolved
  readonly tally: Counters
  readonly onWriteEnded: (actor: ActorId, restartsInterval: boolean) => void
}

interface Slot {
  readonly ledger: ActorHistory
  users: number
  writes: number
}

export const makeArchive = ({ store, prefix, settings, tally, onWriteEnded }: ArchiveOptions): Histories => {
  const slots = new Map<string, Slot>()
  const onDamage = Effect.sync(() => tally.add("damaged"))
  let turns = 0

  const open = (id: ActorId): Slot => {
    const actor = String(id)
    let slot = slots.get(actor)
    if (slot === undefined) {
      const ledger = makeLedger({ store, actor, stem: stemOf(prefix, actor), settings, onDamage })
      slots.set(actor, (slot = { ledger, users: 0, writes: 0 }))
    }
    slot.users++
    return slot
  }
  const close = (id: ActorId, slot: Slot): void => {
    if (--slot.users === 0 && !slot.ledger.hasDamage()) slots.delete(String(id))
  }
  const hold = (actor: ActorId) =>
    Effect.acquireRelease(
      Effect.sync(() => open(actor)),
      (slot) => Effect.sync(() => close(actor, slot))
    )

  const write: Histories["write"] = ({ id, actor }, checkpoint, origin, restore) => {
    const captured = attemptNow(() => capture(checkpoint, String(actor), id, settings().fullEvery > 1))
    const turn = ++turns
    const slot = open(actor)
    slot.writes++
    return Effect.onExit(restore(Effect.flatMap(captured, (taken) => slot.ledger.write(taken, turn))), (exit) =>
      Effect.sync(() => {
        slot.writes--
        close(actor, slot)
        tally.add(Exit.isSuccess(exit) ? "completed" : Cause.hasInterruptsOnly(exit.cause) ? "cancelled" : "failed")
        // A direct save that fails must not put off the periodic one.
        onWriteEnded(actor, origin === "requested" || Exit.isSuccess(exit))
      })
    )
  }

  return {
    hold,
    write,
    writing: (actor) =>
      actor === undefined
        ? Array.from(slots.values()).reduce((sum, slot) => sum + slot.writes, 0)
        : (slots.get(String(actor))?.writes ?? 0),
    loadLatest: (actor, options) =>
      Effect.scoped(Effect.flatMap(hold(actor), ({ ledger }) => ledger.load(options?.before?.name))),
    list: (actor) =>
      Effect.map(readCatalog(store, stemOf(prefix, String(actor))), ({ entries }) => entries.map(entryOf))
  }
}
