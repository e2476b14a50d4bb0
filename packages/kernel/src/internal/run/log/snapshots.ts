/** Saves and restores snapshots of runs. A snapshot only shortens a replay: if it cannot be used, the log is read instead. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Checkpoint from "../../../Checkpoint.ts"
import type { StoredSnapshot } from "../../../SnapshotStore.ts"
import { messageOf } from "../../messageOf.ts"
import type { Machine } from "../definition/machine.ts"
import type { Stores } from "./commitBus.ts"
import { type ControlState, type PendingOperation, soleOperation } from "./controlState.ts"
import type { LogPosition, RunState } from "./runState.ts"

/** A snapshot of any other format is skipped. */
const FORMAT = "1"

/** The control block of format 1. It holds one pending operation, so a run with several will need a new format. */
interface ControlBlock {
  readonly head: LogPosition
  readonly control: Omit<ControlState, "pending"> & { readonly pending?: PendingOperation | undefined }
}

const fromControlBlock = ({ control: { pending, ...control } }: ControlBlock): ControlState => {
  // Release 0.1 stored no id. Any id will do for such an operation, since no event refers to it by id.
  const id = pending?.id ?? 0
  return { ...control, pending: new Map(pending === undefined ? [] : [[id, { ...pending, id }]]) }
}

const decoder = new TextDecoder()

const warn = (run: RunState, what: string) => (cause: Cause.Cause<unknown>) =>
  Effect.logWarning(`The snapshot of run ${JSON.stringify(run.id)} ${what}: ${messageOf(Cause.squash(cause))}`)

/** Saves a snapshot if one is due. The run must have nothing staged. A failure is only logged. */
export const snapshotIfDue = (stores: Stores, run: RunState, machine: Machine): Effect.Effect<void> => {
  const { head, control, state } = run
  if (head.seq - run.snapshotSeq < machine.snapshotEvery || run.tainted || control.version !== machine.version)
    return Effect.void
  run.snapshotSeq = head.seq
  const block: ControlBlock = { head, control: { ...control, pending: soleOperation(control) } }
  return Effect.suspend(() =>
    Checkpoint.make({
      kernelId: run.id,
      kernelType: run.kernel,
      currentStep: head.seq,
      custom: { run_snapshot: FORMAT }
    }).pipe(
      Checkpoint.addControlBlock(Buffer.from(JSON.stringify(block))),
      Checkpoint.addMemory("run_state", Buffer.from(machine.stateText(state))),
      (checkpoint) => Checkpoint.encode(checkpoint)
    )
  ).pipe(
    Effect.flatMap((bytes) => stores.snapshots.save(run.id, { seq: head.seq, bytes })),
    Effect.catchCause(warn(run, "was not saved"))
  )
}

/** Returns false if the snapshot has another format or kernel version. Fails or dies if it is damaged. */
const restoreFrom = Effect.fnUntraced(function* (
  stores: Stores,
  run: RunState,
  stored: StoredSnapshot,
  version: number | undefined
) {
  const checkpoint = yield* Checkpoint.decode(stored.bytes)
  if (checkpoint.metadata.custom.get("run_snapshot") !== FORMAT) return false
  const parse = (bytes: Option.Option<Uint8Array>) => JSON.parse(decoder.decode(Option.getOrThrow(bytes)))
  // The format number and the checksum guarantee the shape.
  const block: ControlBlock = parse(Checkpoint.get(checkpoint, Checkpoint.ChunkType.ControlBlock))
  if (version !== undefined && block.control.version !== version) return false
  const [event] = yield* stores.events.read(run.id, stored.seq - 1, 1)
  if (event?.hash !== block.head.hash) return yield* Effect.fail(`it does not match event ${stored.seq} of the log`)

  run.state = run.machine?.state.decode(parse(Checkpoint.getMemory(checkpoint, "run_state")))
  run.control = fromControlBlock(block)
  run.head = block.head
  run.snapshotSeq = block.head.seq
  return true
})

/** Fills an empty `RunState` from the latest usable snapshot up to event `atMost`, if there is one. */
export const restoreSnapshot = Effect.fnUntraced(function* (
  stores: Stores,
  run: RunState,
  atMost: number,
  version: number | undefined
): Effect.fn.Return<void> {
  const orWarn = <A>(otherwise: A) =>
    Effect.catchCause((cause) =>
      Effect.as(warn(run, "cannot be used, so its state is rebuilt from the log")(cause), otherwise)
    )
  for (let limit = atMost; limit > 0;) {
    const stored = yield* stores.snapshots.latest(run.id, limit).pipe(orWarn(Option.none()))
    if (Option.isNone(stored) || (yield* restoreFrom(stores, run, stored.value, version).pipe(orWarn(false)))) return
    limit = stored.value.seq - 1
  }
})
