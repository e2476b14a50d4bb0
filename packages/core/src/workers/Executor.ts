/** A bulkhead of worker threads, for work that would otherwise stall the main thread. */
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Result from "effect/Result"
import type * as Scope from "effect/Scope"
import type { BulkheadFull, InvalidOptions } from "../Errors.ts"
import { decodeOptions } from "../internal/options/issues.ts"
import { invalidOptions, type Reconfigure } from "../internal/options/validate.ts"
import type { Observable } from "../internal/telemetry/monitor.ts"
import type { WorkerFailed } from "../internal/workers/errors.ts"
import { makeExecutor } from "../internal/workers/make.ts"
import { currentThreadData } from "../internal/workers/protocol.ts"
import { serveTasks } from "../internal/workers/serve.ts"
import type { ExecutorSettings, ThreadOptions } from "../internal/workers/settings.ts"
import { type Failure, type Input, type Success, type Task, type Tasks, tasksField } from "../internal/workers/tasks.ts"
import type { Event, Stats } from "../internal/workers/telemetry.ts"
import { CurrentTransfers, type BinaryData } from "../internal/workers/transfer.ts"

export type { Event, Stats, Task, Tasks }

/** The settings of an executor, which `reconfigure` can change. */
export interface Settings extends ExecutorSettings {}

/** What `make` takes: a name, the worker file, its tasks and the settings. */
export interface Options<T extends Tasks> extends Settings, ThreadOptions {
  readonly name: string
  /** The tasks that the worker file serves. */
  readonly tasks: T
}

/** Options for one call. */
export interface RunOptions {
  /** Buffers and typed arrays in the input to move rather than copy. Once the task is sent, they are empty here. */
  readonly transfer?: ReadonlyArray<BinaryData> | undefined
}

/** Where the task is one of several, the input must suit them all. */
type InputOfAll<T extends Tasks, K extends keyof T> = { [P in K]: (input: Input<T[P]>) => void }[K] extends (
  input: infer I
) => void
  ? I
  : never

type Arguments<I> = undefined extends I ? [input?: I, options?: RunOptions] : [input: I, options?: RunOptions]

/** A pool of worker threads that run the tasks `T`. */
export interface Executor<in out T extends Tasks> extends Observable<Stats, Event> {
  /** Runs a task on a thread. If it is interrupted, it ends only once the task has really stopped. */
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
export const make = <T extends Tasks>(options: Options<T>): Effect.Effect<Executor<T>, InvalidOptions, Scope.Scope> =>
  // Every value and error that `run` gives has been decoded by the schemas in `T`.
  makeExecutor(options) as Effect.Effect<never, InvalidOptions, Scope.Scope>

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
 * In a handler, moves buffers and typed arrays of the result to the caller rather than copying them. They are empty in
 * the worker afterwards. Outside a worker it does nothing, so handlers can be tested as plain effects.
 */
export const transfer = (...buffers: ReadonlyArray<BinaryData>): Effect.Effect<void> =>
  CurrentTransfers.useSync((list) => void list?.push(...buffers))
