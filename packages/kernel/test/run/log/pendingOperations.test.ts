import { describe, expect, it } from "@effect/vitest"
import { Checkpoint, Runs } from "@seawall/kernel"
import { Effect, Option } from "effect"
import { currentStores } from "../../../src/internal/run/log/commitBus.ts"
import { attemptsInFlight, initialControlState } from "../../../src/internal/run/log/controlState.ts"
import { load } from "../../../src/internal/run/log/replay.ts"
import { statusOf, wakeAtOf } from "../../../src/internal/run/log/status.ts"
import { advance, inWorld, note, scripted, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => inWorld(body))
const controlBlockOf = (checkpoint) =>
  JSON.parse(new TextDecoder().decode(Option.getOrThrow(Checkpoint.get(checkpoint, Checkpoint.ChunkType.ControlBlock))))

/** A run "r" that is asleep from event 3, with a snapshot there. */
const sleeping = Effect.fnUntraced(function* ({ boot, snapshots }) {
  const kernel = yield* boot({ kernel: scripted({ snapshotEvery: 3 }) })
  yield* Effect.andThen(kernel.start("r", [note("a"), ["sleep", 5000]]), settle)
  const { bytes } = Option.getOrThrow(yield* snapshots.latest("r", Infinity))
  return { kernel, checkpoint: yield* Checkpoint.decode(bytes) }
})

describe("a pending operation", () => {
  test("has the number of the event that began it as its id, from the log and from a snapshot", function* (world) {
    yield* sleeping(world)
    const stores = yield* world.provide(currentStores)
    for (const fromSnapshot of [false, true]) {
      const run = yield* load(stores, "r", { fromSnapshot })
      expect([run.snapshotSeq, [...run.control.pending]]).toEqual([
        fromSnapshot ? 3 : 0,
        [[3, { kind: "sleep", id: 3, until: 5000 }]]
      ])
    }
  })

  test("is stored in a snapshot as format 1 has it, so that earlier releases can read it", function* (world) {
    const { checkpoint } = yield* sleeping(world)
    expect(checkpoint.metadata.custom.get("run_snapshot")).toBe("1")
    expect(controlBlockOf(checkpoint).control.pending).toMatchObject({ kind: "sleep", until: 5000 })
  })

  test("ends as usual if its snapshot has no id for it, as in release 0.1", function* (world) {
    const { kernel, checkpoint } = yield* sleeping(world)
    yield* kernel.stop
    const block = controlBlockOf(checkpoint)
    delete block.control.pending.id
    const bytes = yield* Checkpoint.make({ kernelId: "r", kernelType: "scripted", custom: { run_snapshot: "1" } }).pipe(
      Checkpoint.addControlBlock(Buffer.from(JSON.stringify(block))),
      Checkpoint.addMemory("run_state", Option.getOrThrow(Checkpoint.getMemory(checkpoint, "run_state"))),
      (old) => Checkpoint.encode(old)
    )
    yield* world.snapshots.save("r", { seq: 3, bytes })
    expect(yield* world.provide(Runs.status("r"))).toEqual({ _tag: "Blocked", on: { _tag: "Sleep", until: 5000 } })
    const next = yield* world.boot({ kernel: scripted({ snapshotEvery: 3 }) })
    yield* advance(5000)
    expect([yield* next.result("r"), world.logs]).toEqual([[["note", "a"], "slept"], []])
  })
})

describe("several pending operations", () => {
  const controlWith = (...operations) => ({
    ...initialControlState(),
    pending: new Map(operations.map((operation, id) => [id, { ...operation, id }]))
  })
  const sleep = (until) => ({ kind: "sleep", until })
  const action = (name, more) => ({ kind: "action", action: name, attempt: 1, ...more })

  it("block the run if all of them wait, and it is due with the earliest", () => {
    const control = controlWith(sleep(900), action("pay", { until: 400 }), { kind: "signal", signals: ["go"] })
    expect([statusOf(control), wakeAtOf(control, 1)]).toEqual([
      { _tag: "Blocked", on: { _tag: "Sleep", until: 900 } },
      400
    ])
  })

  it("leave the run running while an attempt is in flight, and due for the others", () => {
    const control = controlWith(sleep(900), action("pay"), action("mail"))
    expect([statusOf(control), wakeAtOf(control, 1)]).toEqual([{ _tag: "Running", action: "pay" }, 900])
    expect(attemptsInFlight(control).map(({ id }) => id)).toEqual([1, 2])
  })

  it("make the run due now if one attempt was released", () => {
    expect(wakeAtOf(controlWith(action("pay"), action("mail", { orphaned: true })), 7)).toBe(7)
  })
})
