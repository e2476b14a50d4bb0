/** A run in memory, and the hash chain that links its events. */
import * as Predicate from "effect/Predicate"
import * as Result from "effect/Result"
import { hash } from "node:crypto"
import type { Append, RunRecord, StoredEvent } from "../../../EventStore.ts"
import type { LogEvent } from "../../../Runs.ts"
import { NotJson, toJson } from "../../json.ts"
import { messageOf } from "../../messageOf.ts"
import type { Machine } from "../definition/machine.ts"
import { applyEvent, type ControlState, initialControlState, isFinished } from "./controlState.ts"
import { statusName, wakeAtOf } from "./status.ts"

/** An event's hash. It covers the previous event's hash, which is empty for the first, and so the whole log up to here. */
export const chainHash = (
  runId: string,
  previous: string,
  { seq, time, type, data }: Omit<StoredEvent, "hash">
): string => hash("sha256", `${previous}\n${JSON.stringify([runId, seq, time, type])}\n${data}`)

const sortKeys = (_: string, value: unknown): unknown =>
  Predicate.isObject(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value

/** JSON text that is the same for values that differ only in the order of their keys. */
export const canonicalJson = (value: unknown): string => JSON.stringify(value, sortKeys)

export const stateHash = (encodedState: unknown): string => hash("sha256", canonicalJson(encodedState))

export class EventTooLarge extends Error {}

/** `Schema.Any` accepts values that JSON cannot hold. For those, `toJson` supplies the path for the error. */
const stringifyFields = (type: string, fields: object): string => {
  try {
    return JSON.stringify(fields)
  } catch (thrown) {
    const problem = Result.getOrElse(Result.flip(Result.try(() => toJson(fields))), () => thrown)
    throw new NotJson(`The ${type} event cannot be stored: ${messageOf(problem)}`)
  }
}

/** The cast holds because the caller has checked the event's hash, so it has the shape that was written. */
export const parseEvent = ({ type, data }: Pick<StoredEvent, "type" | "data">): LogEvent =>
  ({ type, ...JSON.parse(data) }) as LogEvent

/** Identifies one event of a log. */
export interface LogPosition {
  readonly seq: number
  readonly hash: string
  readonly time: number
}

export interface StageOptions {
  readonly maxBytes?: number | undefined
  /** Whether the event records the hash of the state that it leads to. */
  readonly hashState?: boolean | undefined
  /** Returns more fields for the event, given the state that it leads to. If this throws, the event is not staged. */
  readonly annotate?: ((state: unknown) => object | undefined) | undefined
}

/** The result of applying a run's events so far. New events are staged: applied at once, and appended by the next commit. */
export class RunState {
  readonly id: string
  readonly kernel: string
  /** Without a machine, `state` is not computed. */
  readonly machine: Machine | undefined
  control: ControlState = initialControlState()
  state: unknown = undefined
  /** The last event, which may be staged. */
  head: LogPosition = { seq: 0, hash: "", time: 0 }
  /** The `seq` of the run's latest valid snapshot. */
  snapshotSeq = 0
  /** Whether a reducer threw, which may have left `state` half changed. */
  tainted = false
  private staged: Array<StoredEvent> = []
  private hashBeforeStaged = ""
  /** The clock's time when the last event was staged. It is earlier than that event's time if the clock was set back. */
  private stagedAt = Infinity

  constructor(id: string, kernel: string, machine: Machine | undefined) {
    this.id = id
    this.kernel = kernel
    this.machine = machine
  }

  /** Applies an event that is already in the log. */
  replay(event: LogEvent, stored: StoredEvent): void {
    const reduced = this.reduce(event, stored.time)
    if (reduced !== undefined) this.state = reduced.state
    this.advance(event, stored)
  }

  /** The time for an event that is staged at `now`. Events' times never decrease, even if the clock is set back. */
  timeAt(now: number): number {
    return Math.max(Math.floor(now), this.head.time)
  }

  /**
   * Stages an event, and returns whether the reducer received it. The reducer receives a copy parsed from the stored text,
   * exactly as in a replay. If this throws, the event is not staged.
   */
  stage(event: LogEvent, now: number, { maxBytes = Infinity, hashState, annotate }: StageOptions = {}): boolean {
    const { type, ...fields } = event
    const time = this.timeAt(now)
    this.stagedAt = Math.floor(now)
    let data = stringifyFields(type, fields)
    // A UTF-16 unit takes at most three bytes, so the bytes of a small event need no counting.
    if (data.length * 3 > maxBytes && Buffer.byteLength(data) > maxBytes) {
      const size = Buffer.byteLength(data)
      throw new EventTooLarge(`The ${type} event takes ${size} bytes, and maxEventBytes is ${maxBytes}`)
    }
    let parsed = parseEvent({ type, data })
    const wasTainted = this.tainted
    this.tainted = true
    const reduced = this.reduce(parsed, time)
    if (reduced !== undefined) {
      let more = annotate?.(reduced.state)
      if (hashState === true) more = { ...more, stateHash: stateHash(this.machine?.state.encode(reduced.state)) }
      if (more !== undefined) {
        data = JSON.stringify({ ...fields, ...more })
        parsed = { ...parsed, ...more }
      }
      this.state = reduced.state
    }
    this.tainted = wasTainted
    this.stageStored(parsed, { time, type, data })
    return reduced !== undefined
  }

  /** Stages an event that already has its stored text, without calling the reducer. */
  stageStored(event: LogEvent, { time, type, data }: Pick<StoredEvent, "time" | "type" | "data">): void {
    const numbered = { seq: this.head.seq + 1, time, type, data }
    const stored = { ...numbered, hash: chainHash(this.id, this.head.hash, numbered) }
    if (this.staged.push(stored) === 1) this.hashBeforeStaged = this.head.hash
    this.advance(event, stored)
  }

  get hasStaged(): boolean {
    return this.staged.length > 0
  }

  /** Removes the staged events, and returns them as one append. */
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
      wakeAt: wakeAtOf(control, Math.min(head.time, this.stagedAt))
    }
  }

  private reduce(event: LogEvent, time: number): { readonly state: unknown } | undefined {
    return isFinished(this.control) ? undefined : this.machine?.reduce(this.state, event, time)
  }

  private advance(event: LogEvent, { seq, hash, time }: StoredEvent): void {
    applyEvent(this.control, event, seq, time)
    this.head = { seq, hash, time }
  }
}
