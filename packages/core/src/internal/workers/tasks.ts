/** Task declarations, which both threads import, and the codecs that come from them. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Field from "../options/fields.ts"
import { toCloneable } from "./cloneable.ts"

type AnySchema = Schema.ConstraintCodec<unknown, unknown>

/** The schemas of one task. They may not need services. */
export interface Task {
  /** What the caller sends. By default, nothing. */
  readonly input?: AnySchema | undefined
  /** What the handler gives back. By default, nothing. */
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
export type Input<T extends Task> = TypeOf<T, "input", void>

/** The type of a task's result. */
export type Success<T extends Task> = TypeOf<T, "success", void>

/** The type of a task's own errors. */
export type Failure<T extends Task> = TypeOf<T, "error", never>

const schemaField = Schema.optional(Field.codeOnly<AnySchema>("a Schema", Schema.isSchema))

export const tasksField: Schema.Codec<Tasks> = Schema.Record(
  Schema.String,
  Field.struct<Task>({ input: schemaField, success: schemaField, error: schemaField })
).annotate({ expected: "tasks by name" })

/** One of a task's values, to and from the form in which it travels. A value that does not fit is a defect. */
export interface ValueCodec {
  readonly encode: (value: unknown) => Effect.Effect<unknown>
  readonly decode: (message: unknown) => Effect.Effect<unknown>
}

export type TaskCodecs = Readonly<Record<keyof Task, ValueCodec>>

const arrivalHint =
  "Both threads must import the same tasks, and an instance of a class needs a schema that encodes it, such as Schema.Class."

const makeCodec = (task: string, part: string, schema: AnySchema): ValueCodec => {
  const codec = toCloneable(schema)
  const encode = Schema.encodeUnknownEffect(codec)
  const decode = Schema.decodeUnknownEffect(codec)
  const subject = `The ${part} of task ${JSON.stringify(task)}`
  return {
    encode: (value) =>
      Effect.catch(encode(value), ({ message }) => {
        // An undeclared error is the only account of what went wrong, so it is kept.
        const options = part === "error" ? { cause: value } : undefined
        return Effect.die(new TypeError(`${subject} does not fit its schema: ${message}`, options))
      }),
    decode: (value) =>
      Effect.catch(decode(value), ({ message }) =>
        Effect.die(new TypeError(`${subject} did not fit its schema on arrival: ${message}\n${arrivalHint}`))
      )
  }
}

export const codecsOf = (tasks: Tasks): ReadonlyMap<string, TaskCodecs> =>
  new Map(
    Object.entries(tasks).map(([name, task]) => [
      name,
      {
        input: makeCodec(name, "input", task.input ?? Schema.Void),
        success: makeCodec(name, "result", task.success ?? Schema.Void),
        error: makeCodec(name, "error", task.error ?? Schema.Never)
      }
    ])
  )
