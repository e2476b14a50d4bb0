import * as Result from "effect/Result"
import { NotJson, toJson } from "../../json.ts"
import { messageOf } from "../../messageOf.ts"
import type { Append, RunRecord, StoredEvent } from "../../eventStore/types.ts"
import { applyEvent, type ControlState, emptyControl, isFinished } from "./controlState.ts"
import type { Entry } from "./events.ts"
import { chainHash, stateHash } from "./hashChain.ts"
import type { Machine } from "../definition/machine.ts"
import { statusName, wakeAtOf } from "./status.ts"

/** An event that is over its kernel's size limit. */
export class EventTooLarge extends Error {}

/** An event's fields as JSON text. `Schema.Any` lets through what JSON cannot take, and `toJson` says where that is. */
const textOf = (type: string, fields: object): string => {
  try {
    return JSON.stringify(fields)
  } catch (thrown) {
    const problem = Result.getOrElse(Result.flip(Result.try(() => toJson(fields))), () => thrown)
    throw new NotJson(`The ${type} event cannot be stored: ${messageOf(problem)}`)
  }
}

/** The entry in a stored event. Its hash has been checked, so its shape is the one that was written. */
export const parseEvent = ({ type, data }: Pick<StoredEvent, "type" | "data">): Entry =>
  ({ type, ...JSON.parse(data) }) as Entry

/** Where a log has got to. */
export interface LogPosition {
  readonly seq: number
  readonly hash: string
  readonly time: number
}

/** How an event is staged. */
export interface StageOptions {
  readonly maxBytes?: number | undefined
  /** Whether the event records the hash of the state that it leads to. */
  readonly hashState?: boolean | undefined
  /** Returns more fields for the event, given the state that it leads to. If this throws, the event is not staged. */
  readonly annotate?: ((state: unknown) => object | undefined) | undefined
}

/** A run in memory: its log folded so far, and the events that are staged to be appended. */
export class RunState {
  readonly id: string
  readonly kernel: string
  /** Without one, only `control` is kept up to date. */
  readonly machine: Machine | undefined
  control: ControlState = emptyControl()
  state: unknown = undefined
  head: LogPosition = { seq: 0, hash: "", time: 0 }
  /** The number of the last event in its latest good snapshot. */
  snapshotSeq = 0
  /** Whether a reducer threw, which may have left `state` half changed. */
  tainted = false
  private staged: Array<StoredEvent> = []
  /** The hash of the event before the first that is staged. */
  private hashBeforeStaged = ""
  /** What the clock said when the last event was staged. It is before that event's time if the clock was set back. */
  private clock = Infinity

  constructor(id: string, kernel: string, machine: Machine | undefined) {
    this.id = id
    this.kernel = kernel
    this.machine = machine
  }

  /** Takes in one stored event, and returns whether it reached the reducer. */
  replay(entry: Entry, event: StoredEvent): boolean {
    const reduced = this.reduce(entry, event.time)
    if (reduced !== undefined) this.state = reduced.state
    this.advance(entry, event)
    return reduced !== undefined
  }

  /** The time that an event staged at `now` gets. It never goes back, whatever the clock does. */
  timeAt(now: number): number {
    return Math.max(Math.floor(now), this.head.time)
  }

  /**
   * Adds an event to those to be appended, and returns whether it reached the reducer. The reducer gets it back from
   * its stored form, as a replay will. If this throws, the event is not staged.
   */
  stage(entry: Entry, now: number, { maxBytes = Infinity, hashState, annotate }: StageOptions = {}): boolean {
    const { type, ...fields } = entry
    const time = this.timeAt(now)
    this.clock = Math.floor(now)
    let data = textOf(type, fields)
    // No character takes more than three bytes, which spares small events the counting.
    if (data.length * 3 > maxBytes && Buffer.byteLength(data) > maxBytes) {
      throw new EventTooLarge(
        `The ${type} event takes ${Buffer.byteLength(data)} bytes, and maxEventBytes is ${maxBytes}`
      )
    }
    let stored = parseEvent({ type, data })
    const wasTainted = this.tainted
    this.tainted = true
    const reduced = this.reduce(stored, time)
    if (reduced !== undefined) {
      let more = annotate?.(reduced.state)
      if (hashState === true) more = { ...more, stateHash: stateHash(this.machine?.state.encode(reduced.state)) }
      if (more !== undefined) {
        data = JSON.stringify({ ...fields, ...more })
        stored = { ...stored, ...more }
      }
      this.state = reduced.state
    }
    this.tainted = wasTainted
    this.stageStored({ time, type, data }, stored)
    return reduced !== undefined
  }

  /** Adds an event whose text is settled. It does not reach the reducer. */
  stageStored(event: Pick<StoredEvent, "time" | "type" | "data">, entry: Entry): void {
    const numbered = { seq: this.head.seq + 1, time: event.time, type: event.type, data: event.data }
    const sealed = { ...numbered, hash: chainHash(this.id, this.head.hash, numbered) }
    if (this.staged.push(sealed) === 1) this.hashBeforeStaged = this.head.hash
    this.advance(entry, sealed)
  }

  get hasStaged(): boolean {
    return this.staged.length > 0
  }

  /** Hands over the staged events as one append, if there are any. */
  takeAppend(): Append | undefined {
    const events = this.staged
    if (events.length === 0) return undefined
    this.staged = []
    const expectedHash = this.hashBeforeStaged || undefined
    return { expected: this.head.seq - events.length, expectedHash, events, run: this.record() }
  }

  record(): RunRecord {
    const { id, kernel, control, head } = this
    return {
      id,
      kernel,
      version: control.version,
      status: statusName(control),
      finished: isFinished(control),
      seq: head.seq,
      hash: head.hash,
      createdAt: control.createdAt,
      updatedAt: head.time,
      wakeAt: wakeAtOf(control, Math.min(head.time, this.clock))
    }
  }

  private reduce(entry: Entry, time: number): { readonly state: unknown } | undefined {
    return isFinished(this.control) ? undefined : this.machine?.reduce(this.state, entry, time)
  }

  private advance(entry: Entry, { seq, hash, time }: StoredEvent): void {
    applyEvent(this.control, entry, seq, time)
    this.head = { seq, hash, time }
  }
}
