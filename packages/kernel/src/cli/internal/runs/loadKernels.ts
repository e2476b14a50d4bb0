/** Loads the kernels that `--module` names, and decodes arguments with their schemas. */
import { statSync } from "node:fs"
import { pathToFileURL } from "node:url"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { EventStore } from "../../../EventStore.ts"
import * as Kernel from "../../../Kernel.ts"
import type { SnapshotStore } from "../../../SnapshotStore.ts"
import { type CommandFailed, commandFailed, oneLine, quoted } from "../output.ts"

export type Stores = EventStore | SnapshotStore

/** A kernel's schemas and its client. A client runs no action, and leaves that to the run's worker. */
type LoadedKernel = Pick<Kernel.Any, "definition"> & { readonly client: Kernel.Any["Service"] }

export type Kernels = ReadonlyMap<string, LoadedKernel>

type LoadKernels<A> = (from: ReadonlyArray<A>) => Effect.Effect<Kernels, CommandFailed, Stores | Scope.Scope>

const importKernels = Effect.fnUntraced(function* (file: string) {
  const exports: object = yield* Effect.tryPromise({
    try: async () => {
      if (statSync(file, { throwIfNoEntry: false })?.isFile() !== true) throw new Error("there is no such file.")
      return await import(pathToFileURL(file).href)
    },
    catch: (thrown) => commandFailed(`Cannot load the module ${quoted(file)}: ${oneLine(thrown)}`)
  })
  const kernels = Object.values(exports).filter(Kernel.isKernel)
  if (kernels.length > 0) return kernels
  return yield* commandFailed(
    `The module ${quoted(file)} exports no kernel. Export the class that extends Kernel.Service.`
  )
})

export const makeClients: LoadKernels<Kernel.Any> = Effect.fnUntraced(function* (classes) {
  const kernels = new Map<string, LoadedKernel>()
  for (const kernel of new Set(classes)) {
    const { kernelName, definition, layerClient } = kernel
    if (kernels.has(kernelName)) {
      return yield* commandFailed(`--module gives two kernels named ${quoted(kernelName)}. Export only the one to use.`)
    }
    const context = yield* Effect.catchDefect(Layer.build(layerClient), (thrown) => commandFailed(oneLine(thrown)))
    kernels.set(kernelName, { definition, client: Context.get(context, kernel) })
  }
  return kernels
})

/** Imports the files, and makes a client for each kernel that they export. */
export const loadKernels: LoadKernels<string> = (files) =>
  Effect.flatMap(Effect.forEach(files, importKernels), (exported) => makeClients(exported.flat()))

export const missingKernelMessage = (runId: string, kernel: string, kernels: Kernels): string =>
  `Run ${quoted(runId)} belongs to the kernel ${quoted(kernel)}` +
  (kernels.size === 0
    ? ", whose schemas are needed. Give the file that exports it as --module FILE."
    : `, and --module exports only ${[...kernels.keys()].map(quoted).join(", ")}.`)

/** Decodes an argument from its stored form. A missing argument is `null`, which is how `Schema.Void` is stored. */
export const decodeArgument: (
  subject: string,
  schema: Schema.Codec<unknown, unknown>,
  text: string | undefined
) => Effect.Effect<unknown, CommandFailed> = Effect.fnUntraced(function* (subject, schema, text) {
  const json: unknown = yield* Effect.try({
    try: () => JSON.parse(text ?? "null"),
    catch: (thrown) =>
      commandFailed(`${subject} is not JSON: ${oneLine(thrown)}. A string needs its quotes, as in '"yes"'.`)
  })
  const invalid = (thrown: unknown) =>
    commandFailed(`${subject} ${text === undefined ? "is missing" : "does not fit its schema"}: ${oneLine(thrown)}`)
  // Excess properties are errors, because a misspelt optional key would otherwise be dropped silently.
  return yield* Effect.suspend(() =>
    Schema.decodeUnknownEffect(Schema.toCodecJson(schema))(json, { onExcessProperty: "error" })
  ).pipe(Effect.mapError(invalid), Effect.catchDefect(invalid))
})
