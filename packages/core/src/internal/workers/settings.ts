import { isAbsolute } from "node:path"
import { pathToFileURL } from "node:url"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"
import { currentThreadData } from "./protocol.ts"
import { type Tasks, tasksField } from "./tasks.ts"

export interface ExecutorSettings {
  /** How many threads there are. Each runs one task at a time. */
  readonly size: number
  /** How many calls may wait for a thread. The default is 0, or ten times `size` if `maxWait` is given. */
  readonly maxQueue?: number | undefined
  /** How long a call may wait in the queue. By default it waits until its deadline. */
  readonly maxWait?: DurationInput | undefined
  /** How long a thread that was told to stop has before it is terminated. The default is 500 milliseconds. */
  readonly grace?: DurationInput | undefined
  /** How long a thread has to load the worker file and build its layer. The default is 30 seconds. */
  readonly loadTimeout?: DurationInput | undefined
}

/** Node's limits on one thread's JavaScript engine, in megabytes. */
export interface ResourceLimits {
  readonly maxOldGenerationSizeMb?: number
  readonly maxYoungGenerationSizeMb?: number
  readonly codeRangeSizeMb?: number
  readonly stackSizeMb?: number
}

/** What threads are started with. */
export interface ThreadOptions {
  /** The file that calls `Executor.serve`, as a URL or an absolute path. */
  readonly worker: URL | string
  readonly resourceLimits?: ResourceLimits | undefined
  /** Environment variables for the threads, on top of the process's own. */
  readonly env?: Readonly<Record<string, string>> | undefined
  /** Node's options for the threads, in place of the process's own. */
  readonly execArgv?: ReadonlyArray<string> | undefined
}

/** The URL of a worker file. A relative path has none, because it would depend on the working directory. */
export const workerFileUrl = (worker: unknown): string | undefined => {
  if (Predicate.isString(worker) && isAbsolute(worker)) return pathToFileURL(worker).href
  const href = worker instanceof URL ? worker.href : worker
  return Predicate.isString(href) && href.startsWith("file:") && URL.canParse(href) ? new URL(href).href : undefined
}

const workerField = Field.codeOnly<URL | string>(
  'a file URL or an absolute path, such as new URL("./worker.js", import.meta.url)',
  (worker) => workerFileUrl(worker) !== undefined
).check(
  Schema.makeFilter(
    (worker) =>
      workerFileUrl(worker) !== currentThreadData()?.file ||
      "is the file that this thread runs, so threads would start threads without end; " +
        "keep Executor.make out of the worker file and its imports"
  )
)

const megabytes = Schema.optionalKey(Field.positive)
const text = Schema.String.annotate({ expected: "text" })

const fields: Field.FieldsOf<ExecutorSettings> = {
  size: Field.count(1, 1024),
  maxQueue: Schema.optional(Field.count(0)),
  maxWait: Schema.optional(Field.duration),
  grace: Schema.optional(Field.duration),
  loadTimeout: Schema.optional(Field.positiveDuration)
}

type Fixed = ThreadOptions & { readonly tasks: Tasks }

export const definition: Definition<ExecutorSettings, Fixed> = define<ExecutorSettings, Fixed>(fields, {
  worker: workerField,
  tasks: tasksField,
  resourceLimits: Schema.optional(
    Schema.Struct({
      maxOldGenerationSizeMb: megabytes,
      maxYoungGenerationSizeMb: megabytes,
      codeRangeSizeMb: megabytes,
      stackSizeMb: megabytes
    }).annotate({ expected: "a set of limits" })
  ),
  env: Schema.optional(Schema.Record(Schema.String, text).annotate({ expected: "variables by name" })),
  execArgv: Schema.optional(Schema.Array(text).annotate({ expected: "a list of Node's options" }))
})

/** The options that can change while an executor runs. */
export const reconfigurable: Definition<ExecutorSettings, unknown> = define<ExecutorSettings>(fields, {})

/** The settings with their defaults, and times in milliseconds. */
export type ExecutorConfig = Readonly<Record<keyof ExecutorSettings, number>>

export const resolve = ({ size, maxQueue, maxWait, grace, loadTimeout }: ExecutorSettings): ExecutorConfig => ({
  size,
  maxQueue: maxQueue ?? (maxWait === undefined ? 0 : 10 * size),
  maxWait: millisOr(maxWait, Infinity),
  grace: millisOr(grace, 500),
  loadTimeout: millisOr(loadTimeout, 30_000)
})
