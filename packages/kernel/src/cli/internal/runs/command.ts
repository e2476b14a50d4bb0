/** The `runs` command: its subcommands, their flags, and how they open a store. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { EventStore } from "../../../EventStore.ts"
import * as Kernel from "../../../Kernel.ts"
import * as StoreLocation from "../../../location/StoreLocation.ts"
import * as Runs from "../../../Runs.ts"
import type { Subcommand } from "../../Cli.ts"
import { commandFailed, counted, format, oneLine, printable, printItemFailure, quoted, report } from "../output.ts"
import { copyRuns } from "./copy.ts"
import { decodeArgument, loadKernels, makeClients, missingKernelMessage, type Stores } from "./loadKernels.ts"
import { copyText, pageText, timelineText } from "./text.ts"
import { verifyRuns } from "./verify.ts"

const optionalFlag = <A>(flag: Flag.Flag<A>, description: string) =>
  flag.pipe(Flag.withDescription(description), Flag.optional, Flag.map(Option.getOrUndefined))

const argument = (name: string, description: string) => Argument.withDescription(Argument.String(name), description)

const storedValue = (name: string) =>
  argument(name, "JSON, as it would be stored").pipe(Argument.optional, Argument.map(Option.getOrUndefined))

const store = Flag.withDescription(Flag.String("store"), "The SQLite file or the postgres:// URL that holds the runs")
const common = { store, format }
const ofRun = { runId: argument("run", "The run's id"), ...common }
const kernel = optionalFlag(Flag.String("kernel"), "Only this kernel's runs")
const modules = Flag.String("module").pipe(
  Flag.withDescription("A file that exports the kernel's class. It is run. May be repeated"),
  Flag.atLeast(0)
)

type Work<A, R> = Effect.Effect<A, { readonly message: string }, R>

/** The default logger would write to stdout, in the middle of a report. */
const logToStderr = Logger.layer([
  Logger.make(({ message }) => void process.stderr.write(`${printable([message].flat().map(oneLine).join(" "))}\n`))
])

/** Sends logs to stderr, and makes any error a one-line message. */
const asCommand = <A>(work: Work<A, never>) =>
  Effect.mapError(Effect.provide(work, logToStderr), ({ message }) => commandFailed(message))

/** The location in a flag, without its password. The error for an invalid location names the flag. */
const describeStore = (flag: string, location: string) =>
  Effect.mapError(StoreLocation.describe(location), (problem) => commandFailed(`${flag} ${problem}.`))

/** Runs work on the store at `--store`, which is never created. */
const withStore = <A>(location: string, access: "read" | "write", work: Work<A, Stores | Scope.Scope>) => {
  const stores = StoreLocation.layer(location, { readOnly: access === "read", create: false })
  return asCommand(Effect.andThen(describeStore("--store", location), Effect.provide(Effect.scoped(work), stores)))
}

/** Ends the process even if a user's module has left a timer or a socket open. Otherwise this timer never fires. */
const ensureExit = Effect.ensuring(
  Effect.sync(() => setTimeout(() => process.stdout.write("", () => process.exit()), 1000).unref())
)

const loadKernelOf = Effect.fnUntraced(function* (runId: string, files: ReadonlyArray<string>) {
  const record = yield* EventStore.use((events) => events.get(runId))
  if (Option.isNone(record)) return yield* commandFailed(`Run ${quoted(runId)} is not in the store.`)
  const { kernel } = record.value
  const kernels = yield* loadKernels(files)
  return kernels.get(kernel) ?? (yield* commandFailed(missingKernelMessage(runId, kernel, kernels)))
})

const list = Command.make(
  "list",
  {
    ...common,
    kernel,
    status: optionalFlag(
      Flag.Literals("status", ["running", "blocked", "completed", "failed", "cancelled"]),
      "Only runs with this status"
    ),
    limit: optionalFlag(Flag.Int("limit"), "The most runs on a page, from 1 to 1000 (default 100)"),
    cursor: optionalFlag(Flag.String("cursor"), "Where to go on, as the page before gave it")
  },
  ({ store, format, ...query }) =>
    Effect.flatMap(withStore(store, "read", Runs.list(query)), (page) => report(format, page, pageText))
).pipe(Command.withDescription("List runs, the latest first"))

const show = Command.make("show", ofRun, ({ store, format, runId }) =>
  Effect.flatMap(withStore(store, "read", Runs.timeline(runId)), (timeline) => report(format, timeline, timelineText))
).pipe(Command.withDescription("Show a run's status and its timeline"))

const runIds = Argument.atLeast(argument("run", "Runs' ids. With none, all are checked"), 0)

const makeVerify = (builtIn: ReadonlyArray<Kernel.Any>) =>
  Command.make("verify", { runIds, ...common, modules, kernel }, ({ store, format, modules, runIds, kernel }) => {
    if (runIds.length > 0 && kernel !== undefined) return commandFailed("Give runs' ids or --kernel, not both.")
    const kernels = Effect.all({ loaded: loadKernels(modules), builtIn: makeClients(builtIn) })
    const work = Effect.flatMap(kernels, (kernels) => verifyRuns({ runIds, kernel, format, ...kernels }))
    return ensureExit(withStore(store, "read", work))
  }).pipe(Command.withDescription("Check runs' hash chains and, with --module, decide each step again"))

const signal = Command.make(
  "signal",
  {
    ...ofRun,
    name: argument("signal", "The signal's name"),
    payload: storedValue("payload"),
    modules,
    key: optionalFlag(Flag.String("key"), "Drop the signal if the run has had one with this key")
  },
  Effect.fnUntraced(
    function* ({ format, modules, runId, name, payload, key }) {
      const { definition, client } = yield* loadKernelOf(runId, modules)
      // An unknown signal has no schema. The client rejects it, and suggests the nearest name.
      const schema = new Map(Object.entries(definition.signals ?? {})).get(name)
      const value = schema && (yield* decodeArgument(`The payload of ${name}`, schema, payload))
      const duplicate = !(yield* client.signal(runId, name, value, { key }))
      const text = duplicate
        ? `Run ${quoted(runId)} has already had a signal with this key, so nothing was sent.`
        : `Sent ${name} to run ${quoted(runId)}.`
      yield* report(format, { runId, signal: name, duplicate }, () => [text])
    },
    (work, { store }) => ensureExit(withStore(store, "write", work))
  )
).pipe(Command.withDescription("Send a run a signal, which is kept until the run waits for it"))

const resume = Command.make(
  "resume",
  { ...ofRun, value: storedValue("value"), modules },
  Effect.fnUntraced(
    function* ({ format, modules, runId, value }) {
      const { definition, client } = yield* loadKernelOf(runId, modules)
      const schema = definition.resume ?? Schema.Void
      yield* client.resume(runId, yield* decodeArgument("The value to resume with", schema, value))
      yield* report(format, { runId }, () => [`Resumed run ${quoted(runId)}.`])
    },
    (work, { store }) => ensureExit(withStore(store, "write", work))
  )
).pipe(Command.withDescription("Answer a run that is blocked on an interrupt"))

const cancel = Command.make(
  "cancel",
  { ...ofRun, reason: optionalFlag(Flag.String("reason"), "Why, for the log") },
  ({ store, format, runId, reason }) =>
    Effect.andThen(
      withStore(store, "write", Runs.cancel(runId, reason)),
      report(format, { runId }, () => [`Run ${quoted(runId)} is cancelled.`])
    )
).pipe(Command.withDescription("End a run for good. Nothing that it did is undone"))

const retry = Command.make("retry", ofRun, ({ store, format, runId }) =>
  Effect.andThen(
    withStore(store, "write", Runs.retry(runId)),
    report(format, { runId }, () => [`Run ${quoted(runId)} will go on.`])
  )
).pipe(Command.withDescription("Make a run that has failed recoverably go on"))

const fork = Command.make(
  "fork",
  {
    ...ofRun,
    newId: argument("new-run", "The id for the copy"),
    at: Flag.withDescription(Flag.Int("at"), "The number of the last event to copy")
  },
  ({ store, format, runId, newId, at }) =>
    Effect.andThen(
      withStore(store, "write", Runs.fork(runId, at, newId)),
      report(format, { runId: newId, from: runId, at }, () => [
        `Forked run ${quoted(runId)} at event ${at} as ${quoted(newId)}. A worker will run its further actions for real.`
      ])
    )
).pipe(Command.withDescription("Start a live run from a copy of another's first events"))

const MAX_AGE_MILLIS = 36_525 * 86_400_000

const prune = Command.make(
  "prune",
  {
    ...common,
    olderThan: Flag.withDescription(Flag.String("older-than"), "How long ago they must have finished, such as 30d"),
    kernel
  },
  Effect.fnUntraced(function* ({ store, format, olderThan, kernel }) {
    const age = SettingsSchema.toMillis(olderThan)
    if (!(age >= 0 && age <= MAX_AGE_MILLIS)) {
      const expected = "a duration with a unit, such as 30d, from 0s to 100 years"
      return yield* commandFailed(`--older-than must be ${expected}. It is ${quoted(olderThan)}.`)
    }
    const pruned = yield* withStore(store, "write", Runs.prune({ olderThan: age, kernel }))
    return yield* report(format, { pruned }, () => [`Removed ${counted(pruned, "finished run")}.`])
  })
).pipe(Command.withDescription("Remove finished runs, with their logs and snapshots"))

const copy = Command.make(
  "copy",
  {
    from: Flag.withDescription(Flag.String("from"), "The SQLite file or postgres:// URL to read. It is not changed"),
    to: Flag.withDescription(Flag.String("to"), "The store to add the runs to. Its file or tables are made if missing"),
    format
  },
  Effect.fnUntraced(
    function* ({ from, to, format }) {
      const names = { from: yield* describeStore("--from", from), to: yield* describeStore("--to", to) }
      // Open the source first, so that an invalid source creates no target.
      const source = yield* Layer.build(StoreLocation.layer(from, { readOnly: true }))
      const target = yield* Layer.build(StoreLocation.layer(to))
      const totals = yield* copyRuns(source, target, ({ runId, reason, message }) =>
        printItemFailure(format, { runId, reason, message }, message)
      )
      yield* report(format, { ...names, ...totals }, copyText)
    },
    Effect.scoped,
    asCommand
  )
).pipe(Command.withDescription("Copy every run to another store, and verify it there. Safe to repeat"))

/** `runs verify` replays the runs of the `builtIn` kernels without `--module`. */
export const makeRunsCommand = (builtIn: ReadonlyArray<unknown>): Subcommand => {
  if (!builtIn.every(Kernel.isKernel)) throw new TypeError("Each of kernels must extend Kernel.Service.")
  return Command.make("runs").pipe(
    Command.withDescription("Look into durable runs and steer them"),
    Command.withSubcommands([list, show, makeVerify(builtIn), signal, resume, cancel, retry, fork, prune, copy])
  )
}
