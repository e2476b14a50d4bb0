/**
 * A bulkhead of worker threads, for work that would otherwise block the main thread.
 *
 * **Example**
 *
 * ```ts
 * import { Executor } from "@seawall/core/workers"
 * import { Effect, Schema } from "effect"
 *
 * // In a module of its own, which worker.ts imports too and passes to Executor.serve.
 * const tasks = Executor.tasks({ hash: { input: Schema.String, success: Schema.Uint8Array } })
 *
 * const makeHasher = Effect.gen(function* () {
 *   const executor = yield* Executor.make({ name: "cpu", tasks, worker: new URL("worker.ts", import.meta.url), size: 4 })
 *   return (text: string) => executor.run("hash", text)
 * })
 * ```
 */
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Result from "effect/Result"
import type * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { BulkheadFull, InvalidOptions } from "../Errors.ts"
import { decodeOptions } from "../internal/options/issues.ts"
import { invalidOptions, type Reconfigure } from "../internal/options/validate.ts"
import type { EventBase } from "../internal/telemetry/hub.ts"
import type { AdmissionEvent, Observable } from "../internal/telemetry/monitor.ts"
import type { DurationInput } from "../internal/time/duration.ts"
import type { WorkerFailed } from "./WorkerErrors.ts"
import { makeExecutor } from "../internal/workers/make.ts"
import { currentThreadData, CurrentTransfers } from "../internal/workers/protocol.ts"
import { serveTasks } from "../internal/workers/serve.ts"
import { tasksField } from "../internal/workers/settings.ts"

type AnySchema = Schema.ConstraintCodec<unknown, unknown>

/** The schemas of one task. They may not need services. */
export interface Task {
  /** What the caller sends. By default, nothing. */
  readonly input?: AnySchema | undefined
  /** What the handler succeeds with. By default, nothing. */
  readonly success?: AnySchema | undefined
  /** How the handler can fail. By default, it cannot. */
  readonly error?: AnySchema | undefined
}

/** Tasks by name. */
export interface Tasks {
  readonly [name: string]: Task
}

type TypeOf<T, Part extends keyof Task, Default> = T extends { readonly [P in Part]: { readonly Type: infer A } }
  ? A
  : Default

/** The type of a task's input. */
type Input<T extends Task> = TypeOf<T, "input", void>

/** The type of a task's result. */
type Success<T extends Task> = TypeOf<T, "success", void>

/** The type of a task's own errors. */
type Failure<T extends Task> = TypeOf<T, "error", never>

/** The settings of an executor, which `reconfigure` can change. */
export interface Settings {
  /** The number of threads. Each runs one task at a time. */
  readonly size: number
  /** How many calls may wait for a thread. Default: 0, or ten times `size` if `maxWait` is given. */
  readonly maxQueue?: number | undefined
  /** How long a call may wait in the queue. By default it waits until its deadline. */
  readonly maxWait?: DurationInput | undefined
  /** How long a thread has to stop when asked, before it is terminated. Default: 500 milliseconds. */
  readonly grace?: DurationInput | undefined
  /** How long a thread has to load the worker file and build its layer. Default: 30 seconds. */
  readonly loadTimeout?: DurationInput | undefined
}

/** Node's limits on one thread's JavaScript engine, in megabytes. */
interface ResourceLimits {
  readonly maxOldGenerationSizeMb?: number
  readonly maxYoungGenerationSizeMb?: number
  readonly codeRangeSizeMb?: number
  readonly stackSizeMb?: number
}

/** What `make` takes: a name, the worker file, its tasks and the settings. */
export interface Options<T extends Tasks> extends Settings {
  readonly name: string
  /** The tasks that the worker file serves. */
  readonly tasks: T
  /** The file that calls `Executor.serve`, as a URL or an absolute path. */
  readonly worker: URL | string
  readonly resourceLimits?: ResourceLimits | undefined
  /** Environment variables for the threads, on top of the process's own. */
  readonly env?: Readonly<Record<string, string>> | undefined
  /** Node's options for the threads, in place of the process's own. */
  readonly execArgv?: ReadonlyArray<string> | undefined
}

/** Memory that can be transferred to another thread: a buffer, or a typed array over the whole of one. */
type BinaryData = ArrayBufferLike | ArrayBufferView

/** Options for one call. */
export interface RunOptions {
  /** Buffers and typed arrays in the input to transfer rather than copy. They are empty here once the task is sent. */
  readonly transfer?: ReadonlyArray<BinaryData> | undefined
}

/** An executor's gauges and totals at one instant. */
export interface Stats {
  /** Calls that hold a thread, or wait for theirs to load or to stop. */
  readonly active: number
  readonly queued: number
  readonly available: number
  /** How many calls can run at once: `size`, less the threads that keep failing while others work. */
  readonly capacity: number
  /** Threads that have loaded the worker file and not yet ended. */
  readonly threads: number
  /** Totals since the executor was made. */
  readonly admitted: number
  readonly rejected: number
  /** Threads that were started. */
  readonly spawned: number
  /** Threads that died or failed to load. */
  readonly died: number
  /** Threads that were terminated, because they did not stop within `grace`. */
  readonly terminated: number
}

/** What the `events` of an executor report. */
export type Event = EventBase &
  (
    | AdmissionEvent<BulkheadFull>
    | { readonly _tag: "PermitReleased" }
    | { readonly _tag: "WorkerReady"; readonly threadId: number }
    | { readonly _tag: "WorkerFailed"; readonly threadId: number; readonly error: WorkerFailed }
    | { readonly _tag: "WorkerTerminated"; readonly threadId: number; readonly task: string | undefined }
  )

/** The input type of task `K`. If `K` is a union, the input must suit every task in it. */
type InputOfAll<T extends Tasks, K extends keyof T> = { [P in K]: (input: Input<T[P]>) => void }[K] extends (
  input: infer I
) => void
  ? I
  : never

type Arguments<I> = undefined extends I ? [input?: I, options?: RunOptions] : [input: I, options?: RunOptions]

/** A pool of worker threads that run the tasks `T`. */
export interface Executor<in out T extends Tasks> extends Observable<Stats, Event> {
  /** Runs a task on a thread. An interrupted call ends only once the task has really stopped. */
  readonly run: <K extends keyof T & string>(
    task: K,
    ...rest: Arguments<InputOfAll<T, K>>
  ) => Effect.Effect<Success<T[K]>, Failure<T[K]> | BulkheadFull | WorkerFailed>
  /** Waits until every thread has loaded, and fails if one cannot. Calls need not wait for it. */
  readonly ready: Effect.Effect<void, WorkerFailed>
  /** Growing starts threads and admits waiting calls at once. Shrinking stops no running task. */
  readonly reconfigure: Reconfigure<Settings>
}

/** One function for each task. They may use the services `R`. */
export type Handlers<T extends Tasks, R = never> = {
  readonly [K in keyof T]: (input: Input<T[K]>) => Effect.Effect<Success<T[K]>, Failure<T[K]>, R>
}

/** Makes a misspelt key of a task an error. Inference would otherwise accept it silently. */
type Exact<T> = { readonly [K in keyof T]: { readonly [P in keyof T[K]]: P extends keyof Task ? unknown : never } }

/** Declares tasks by name, each with the schemas of its `input`, `success` and `error`, for both threads to import. */
export const tasks = <const T extends Tasks>(declarations: T & Exact<T>): T => {
  const checked = decodeOptions(tasksField, declarations)
  if (Result.isFailure(checked)) throw invalidOptions("Executor.tasks", checked.failure)
  return declarations
}

/** Makes an executor, and starts its threads. Closing the scope interrupts their tasks and waits until they stop. */
export const make: <T extends Tasks>(options: Options<T>) => Effect.Effect<Executor<T>, InvalidOptions, Scope.Scope> =
  makeExecutor

let serving = false

/**
 * Serves tasks on this thread. Call it once, at the top level of the worker file. The `layer` is built once for each
 * thread, before its first task, and released when the thread is stopped.
 */
export const serve = <T extends Tasks, R = never>(
  declarations: T,
  handlers: Handlers<NoInfer<T>, NoInfer<R>>,
  options?: { readonly layer?: Layer.Layer<R, unknown> | undefined }
): void => {
  const threadData = currentThreadData()
  if (threadData === undefined) {
    throw new Error(
      "Executor.serve was called outside an executor's thread. Give this file to Executor.make as its worker, " +
        "and keep the tasks in a module of their own, so that nothing else imports this one."
    )
  }
  if (serving) throw new Error("Executor.serve was called twice in one thread. Serve all of the tasks in one call.")
  serving = true
  serveTasks(threadData.port, declarations, handlers, options?.layer)
}

/**
 * In a handler, transfers buffers and typed arrays of the result to the caller rather than copying them. They are empty
 * in the worker afterwards. Outside a worker this does nothing, so handlers can be tested as plain effects.
 */
export const transfer = (...buffers: ReadonlyArray<BinaryData>): Effect.Effect<void> =>
  CurrentTransfers.useSync((list) => void list?.push(...buffers))
