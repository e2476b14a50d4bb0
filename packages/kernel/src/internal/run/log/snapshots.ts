import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Checkpoint from "../../../Checkpoint.ts"
import { messageOf } from "../../messageOf.ts"
import type { EventStoreService, SnapshotStoreService, StoredSnapshot } from "../../eventStore/types.ts"
import type { ControlState } from "./controlState.ts"
import type { Machine } from "../definition/machine.ts"
import type { LogPosition, RunState } from "./runState.ts"

export interface Stores {
  readonly events: EventStoreService
  readonly snapshots: SnapshotStoreService
}

/** Raised whenever `Control` changes shape. A snapshot of another format is passed over, and the log is read instead. */
const FORMAT = "1"

const decoder = new TextDecoder()

const warn = (run: RunState, what: string) => (cause: Cause.Cause<unknown>) =>
  Effect.logWarning(`The snapshot of run ${JSON.stringify(run.id)} ${what}: ${messageOf(Cause.squash(cause))}`)

/** Saves a snapshot of a run that has nothing staged, if one is due. A failure costs only the shortcut. */
export const snapshotIfDue = (stores: Stores, run: RunState, machine: Machine): Effect.Effect<void> => {
  const { head, control, state } = run
  if (head.seq - run.snapshotSeq < machine.snapshotEvery || run.tainted || control.version !== machine.version)
    return Effect.void
  run.snapshotSeq = head.seq
  return Effect.suspend(() =>
    Checkpoint.make({
      kernelId: run.id,
      kernelType: run.kernel,
      currentStep: head.seq,
      custom: { run_snapshot: FORMAT }
    }).pipe(
      Checkpoint.addControlBlock(Buffer.from(JSON.stringify({ head, control }))),
      Checkpoint.addMemory("run_state", Buffer.from(machine.stateText(state))),
      (checkpoint) => Checkpoint.encode(checkpoint)
    )
  ).pipe(
    Effect.flatMap((bytes) => stores.snapshots.save(run.id, { seq: head.seq, bytes })),
    Effect.catchCause(warn(run, "was not saved"))
  )
}

/** Fills a fresh run from a snapshot, and gives whether it was up to date. It fails or dies if it is damaged. */
const restoreFrom = Effect.fnUntraced(function* (
  stores: Stores,
  run: RunState,
  stored: StoredSnapshot,
  version: number | undefined
) {
  const checkpoint = yield* Checkpoint.decode(stored.bytes)
  if (checkpoint.metadata.custom.get("run_snapshot") !== FORMAT) return false
  const read = (bytes: Option.Option<Uint8Array>) => JSON.parse(decoder.decode(Option.getOrThrow(bytes)))
  // The format number and the checksum vouch for the shape.
  const { head, control } = read(Checkpoint.get(checkpoint, Checkpoint.ChunkType.ControlBlock)) as {
    readonly head: LogPosition
    readonly control: ControlState
  }
  if (version !== undefined && control.version !== version) return false
  const [event] = yield* stores.events.read(run.id, stored.seq - 1, 1)
  if (event?.hash !== head.hash) return yield* Effect.fail(`it does not match event ${stored.seq} of the log`)

  run.state = run.machine?.state.decode(read(Checkpoint.getMemory(checkpoint, "run_state")))
  Object.assign(run, { head, control, snapshotSeq: head.seq })
  return true
})

/** Moves a fresh run on to its latest good snapshot up to event `atMost`, if it has one of the right `version`. */
export const restore = Effect.fnUntraced(function* (
  stores: Stores,
  run: RunState,
  atMost: number,
  version: number | undefined
): Effect.fn.Return<void> {
  const passOver = <A>(otherwise: A) =>
    Effect.catchCause((cause) =>
      Effect.as(warn(run, "cannot be used, so its state is rebuilt from the log")(cause), otherwise)
    )
  for (let limit = atMost; limit > 0;) {
    const stored = yield* stores.snapshots.latest(run.id, limit).pipe(passOver(Option.none()))
    if (Option.isNone(stored) || (yield* restoreFrom(stores, run, stored.value, version).pipe(passOver(false)))) return
    limit = stored.value.seq - 1
  }
})
