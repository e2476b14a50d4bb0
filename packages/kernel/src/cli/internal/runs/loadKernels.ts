/** The kernels that `--module` names, and values given in the form that they store. */
import { statSync } from "node:fs"
import { pathToFileURL } from "node:url"
import { Kernel } from "@seawall/kernel"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Context from "effect/Context"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { type CommandFailed, oneLine } from "../output.ts"
import { usageError, quoted } from "./output.ts"
import type { Stores } from "./store.ts"

export const modules: Flag.Flag<ReadonlyArray<string>> = Flag.String("module").pipe(
  Flag.withDescription("A file that exports the kernel's class. It is run. May be repeated"),
  Flag.atLeast(0)
)

/** A kernel's schemas, and a client that leaves the runs' work to their own process. */
export interface Loaded {
  readonly definition: Kernel.Any["definition"]
  readonly client: Kernel.Any["Service"]
}

export type Kernels = ReadonlyMap<string, Loaded>

/** A module may have left a timer or a socket open. This timer fires only if something else keeps the process alive. */
const exitEvenSo = Effect.sync(() => {
  setTimeout(() => process.stdout.write("", () => process.exit()), 1000).unref()
})

const importKernels = Effect.fnUntraced(function* (file: string) {
  const exports: object = yield* Effect.tryPromise({
    try: async () => {
      if (statSync(file, { throwIfNoEntry: false })?.isFile() !== true) throw new Error("there is no such file.")
      return await import(pathToFileURL(file).href)
    },
    catch: (thrown) => usageError(`Cannot load the module ${quoted(file)}: ${oneLine(thrown)}`)
  })
  const kernels = Object.values(exports).filter(Kernel.isKernel)
  if (kernels.length > 0) return kernels
  return yield* usageError(
    `The module ${quoted(file)} exports no kernel. Export the class that extends Kernel.Service.`
  )
})

type Loading = Effect.Effect<Kernels, CommandFailed, Stores | Scope.Scope>

const clientsOf: (classes: ReadonlyArray<Kernel.Any>) => Loading = Effect.fnUntraced(function* (classes) {
  const kernels = new Map<string, Loaded>()
  for (const kernel of new Set(classes)) {
    const { kernelName, definition, layerClient } = kernel
    if (kernels.has(kernelName)) {
      return yield* usageError(`--module gives two kernels named ${quoted(kernelName)}. Export only the one to use.`)
    }
    const context = yield* Effect.catchDefect(Layer.build(layerClient), (thrown) => usageError(oneLine(thrown)))
    kernels.set(kernelName, { definition, client: Context.get(context, kernel) })
  }
  return kernels
})

/** Imports the files, and gives the kernels that they export, by name. */
export const loadKernels = (files: ReadonlyArray<string>): Loading =>
  Effect.flatMap(Effect.forEach(files, importKernels), (exported) => clientsOf(exported.flat()))

/** The kernel of the gateway's durable routes. */
export const ownKernels: Loading = Effect.flatMap(
  Effect.promise(() => import("../../../../../gateway/src/internal/durable/deliveryKernel.ts")),
  (module) => clientsOf(Object.values<unknown>(module).filter(Kernel.isKernel))
)

/** Wraps a whole command that loads users' code, so that it ends whatever that code has started. */
export const thenExit = <A, E>(command: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.ensuring(command, exitEvenSo)

export const notExported = (runId: string, kernel: string, kernels: Kernels): string =>
  `Run ${quoted(runId)} belongs to the kernel ${quoted(kernel)}` +
  (kernels.size === 0
    ? ", whose schemas are needed. Give the file that exports it as --module FILE."
    : `, and --module exports only ${[...kernels.keys()].map(quoted).join(", ")}.`)

/** Reads an argument as a stored value. One that is left out is `null`, which is how `Schema.Void` is stored. */
export const decodeArgument: (
  what: string,
  schema: Schema.Codec<unknown, unknown>,
  text: string | undefined
) => Effect.Effect<unknown, CommandFailed> = Effect.fnUntraced(function* (what, schema, text) {
  const json: unknown = yield* Effect.try({
    try: () => JSON.parse(text ?? "null"),
    catch: (thrown) => usageError(`${what} is not JSON: ${oneLine(thrown)}. A string needs its quotes, as in '"yes"'.`)
  })
  const misfit = (thrown: unknown) =>
    usageError(`${what} ${text === undefined ? "is missing" : "does not fit its schema"}: ${oneLine(thrown)}`)
  // A misspelt optional key would otherwise be dropped without a word.
  return yield* Effect.suspend(() =>
    Schema.decodeUnknownEffect(Schema.toCodecJson(schema))(json, { onExcessProperty: "error" })
  ).pipe(Effect.mapError(misfit), Effect.catchDefect(misfit))
})
