/** The schemas and defaults of an executor's options. */
import { isAbsolute } from "node:path"
import { pathToFileURL } from "node:url"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type { Options, Settings, Task, Tasks } from "../../workers/Executor.ts"
import * as Field from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"
import { currentThreadData } from "./protocol.ts"

/** The options that threads are started with, which cannot be reconfigured. */
export type ThreadOptions = Omit<Options<Tasks>, keyof Settings | "name">

/** The URL of a worker file. A relative path is rejected, because it would depend on the working directory. */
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

const schemaField = Schema.optional(Field.codeOnly<NonNullable<Task["input"]>>("a Schema", Schema.isSchema))

export const tasksField: Schema.Codec<Tasks> = Schema.Record(
  Schema.String,
  Field.struct<Task>({ input: schemaField, success: schemaField, error: schemaField })
).annotate({ expected: "tasks by name" })

const megabytes = Schema.optionalKey(Field.positive)
const text = Schema.String.annotate({ expected: "text" })

const fields: Field.FieldsOf<Settings> = {
  size: Field.count(1, 1024),
  maxQueue: Schema.optional(Field.count(0)),
  maxWait: Schema.optional(Field.duration),
  grace: Schema.optional(Field.duration),
  loadTimeout: Schema.optional(Field.positiveDuration)
}

export const definition = Field.define<Settings, ThreadOptions>(fields, {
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
export const reconfigurable: Schema.Codec<Settings & { readonly name: string }> = Field.define(fields, {}).options

/** The settings with their defaults, and times in milliseconds. */
export type ExecutorConfig = Readonly<Record<keyof Settings, number>>

export const resolve = ({ size, maxQueue, maxWait, grace, loadTimeout }: Settings): ExecutorConfig => ({
  size,
  maxQueue: maxQueue ?? (maxWait === undefined ? 0 : 10 * size),
  maxWait: millisOr(maxWait, Infinity),
  grace: millisOr(grace, 500),
  loadTimeout: millisOr(loadTimeout, 30_000)
})
