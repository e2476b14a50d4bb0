import type { DurationInput } from "@seawall/core"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { AppendRefused, ReplayFailed, RunFailed, RunRefused, RunStoreError } from "../../RunErrors.ts"
import type { ActionContext, PassingError } from "./reducer/actionAttempt.ts"
import type { ErrorOf, InputOf, Signals, SuccessOf } from "./definition/schema.ts"
import type { Timeline } from "./log/timeline.ts"
import type { LoadError } from "./log/replay.ts"
import type { Argument } from "./definition/next.ts"
import type { RequestError, StartOptions } from "./service/requests.ts"
import type { Status } from "./log/status.ts"

/** A run's state after the event numbered `seq`. */
export interface Replayed<State, Result> {
  readonly seq: number
  readonly state: State
  readonly status: Status<Result>
}

/** The options of `signal`. */
export interface SignalOptions {
  /** A signal with the key of one that the run has already had is dropped. */
  readonly key?: string | undefined
}

/** What can be done with a kernel's runs. Each operation also needs the services `R`. */
export interface Operations<Input, State, S extends Signals, Resume, Result, R = never> {
  /** Commits a new run, and gives true. If the id already has a run with the same input, it gives false. */
  readonly start: (
    runId: string,
    input: Input,
    options?: StartOptions
  ) => Effect.Effect<boolean, RunRefused | ReplayFailed | RunStoreError, R>
  /** Takes a run as far as it can go without waiting. A caller that leaves does not stop it. */
  readonly runUntilBlocked: (runId: string) => Effect.Effect<Status<Result>, LoadError | AppendRefused, R>
  /** Waits until a run has completed, failed or been cancelled. */
  readonly result: (runId: string) => Effect.Effect<Result, RunFailed | LoadError, R>
  /** Commits a signal, which is kept until the run waits for it. It gives false for a duplicate. */
  readonly signal: <Name extends keyof S & string>(
    runId: string,
    name: Name,
    ...rest: [...Argument<S[Name]["Type"]>, options?: SignalOptions]
  ) => Effect.Effect<boolean, RequestError, R>
  /** Answers a run that is blocked on an interrupt. */
  readonly resume: (runId: string, ...value: Argument<Resume>) => Effect.Effect<void, RequestError, R>
  /** Ends a run for good, with no further step. An attempt in progress is interrupted, in another process within a poll. */
  readonly cancel: (runId: string, reason?: string) => Effect.Effect<void, RequestError, R>
  /** Makes a run that has failed recoverably go on. */
  readonly retry: (runId: string) => Effect.Effect<void, RequestError, R>
  readonly status: (runId: string) => Effect.Effect<Status<Result>, LoadError, R>
  /** Rebuilds the state from the first event, under the determinism guard. */
  readonly replay: (runId: string) => Effect.Effect<Replayed<State, Result>, LoadError, R>
  /** The same, from the latest good snapshot. */
  readonly replayFromSnapshot: (runId: string) => Effect.Effect<Replayed<State, Result>, LoadError, R>
  /** The same, up to the event numbered `seq`. */
  readonly stateAt: (runId: string, seq: number) => Effect.Effect<Replayed<State, Result>, RequestError, R>
  /** Replays a run and decides each of its steps again. It fails at the first event that is not as it should be. */
  readonly verify: (runId: string) => Effect.Effect<Replayed<State, Result>, LoadError, R>
  readonly timeline: (runId: string) => Effect.Effect<Timeline, LoadError, R>
  /** Starts a new, live run with a copy of the events up to `seq`. */
  readonly fork: (runId: string, seq: number, newRunId: string) => Effect.Effect<void, RequestError, R>
}

/** One function for each action. It may use any services, and has a scope of its own. */
export type Handlers<A> = {
  readonly [Name in keyof A]: (
    input: InputOf<A[Name]>,
    context: ActionContext
  ) => Effect.Effect<SuccessOf<A[Name]>, ErrorOf<A[Name]> | PassingError, unknown>
}

/** The services that some handlers need. */
export type HandlerNeeds<H> = Exclude<
  { [Name in keyof H]: H[Name] extends (...args: never) => infer Work ? Effect.Services<Work> : never }[keyof H],
  Scope.Scope
>

/** How a kernel's `layer` does the runs' work. */
export interface WorkerOptions {
  /** How many runs may be stepping or acting at once. The default is 100. */
  readonly concurrency?: number | undefined
  /** Whether runs go on by themselves. With false, only `runUntilBlocked` moves them. The default is true. */
  readonly worker?: boolean | undefined
  /**
   * How long closing the layer waits for the attempts in progress. Any that are left are interrupted, and an at-most-once
   * action then has the outcome `OutcomeUnknown`. The default is 0.
   */
  readonly drainTimeout?: DurationInput | undefined
  /**
   * How many times a run's action may be cut off by a crash, with no outcome in between, before the run fails recoverably.
   * Closing the layer is no crash. The default is 10, and `Infinity` turns the limit off.
   */
  readonly maxCrashes?: number | undefined
}
