import type { DurationInput } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import { EventStore, Runs } from "@seawall/kernel"
import * as Argument from "effect/cli/Argument"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { type CommandFailed, format } from "../output.ts"
import { copyRuns } from "./copy.ts"
import { decodeArgument, loadKernels, modules, notExported, thenExit } from "./loadKernels.ts"
import { counted, type Format, usageError, quoted, report } from "./output.ts"
import { onStore, store } from "./store.ts"
import { pageText, timelineText } from "./text.ts"
import { verifyRuns } from "./verify.ts"

const optionalFlag = <A>(flag: Flag.Flag<A>, description: string) =>
  flag.pipe(Flag.withDescription(description), Flag.optional, Flag.map(Option.getOrUndefined))

const argument = (name: string, description: string) => Argument.withDescription(Argument.String(name), description)

const storedValue = (name: string) =>
  argument(name, "JSON, as it would be stored").pipe(Argument.optional, Argument.map(Option.getOrUndefined))

const common = { store, format }
const ofRun = { runId: argument("run", "The run's id"), ...common }
const kernel = optionalFlag(Flag.String("kernel"), "Only this kernel's runs")

/** Says what was committed. */
const done = (format: Format, value: object, text: string) => report(format, value, () => [text])

const kernelOf = Effect.fnUntraced(function* (runId: string, files: ReadonlyArray<string>) {
  const record = yield* EventStore.EventStore.use((events) => events.get(runId))
  if (Option.isNone(record)) return yield* usageError(`Run ${quoted(runId)} is not in the store.`)
  const kernels = yield* loadKernels(files)
  return kernels.get(record.value.kernel) ?? (yield* usageError(notExported(runId, record.value.kernel, kernels)))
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
    onStore(
      store,
      "read",
      Effect.flatMap(Runs.list(query), (page) => report(format, page, () => pageText(page)))
    )
).pipe(Command.withDescription("List runs, the latest first"))

const show = Command.make("show", ofRun, ({ store, format, runId }) =>
  onStore(
    store,
    "read",
    Effect.flatMap(Runs.timeline(runId), (timeline) => report(format, timeline, () => timelineText(timeline)))
  )
).pipe(Command.withDescription("Show a run's status and its timeline"))

const verify = Command.make(
  "verify",
  { runIds: Argument.atLeast(argument("run", "Runs' ids. With none, all are checked"), 0), ...common, modules, kernel },
  ({ store, format, modules, ...selection }) => {
    if (selection.runIds.length > 0 && selection.kernel !== undefined) {
      return usageError("Give runs' ids or --kernel, not both.")
    }
    const work = Effect.flatMap(loadKernels(modules), (kernels) => verifyRuns(selection, kernels, format))
    return thenExit(onStore(store, "read", Effect.scoped(work)))
  }
).pipe(Command.withDescription("Check runs' hash chains and, with --module, decide each step again"))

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
      const { definition, client } = yield* kernelOf(runId, modules)
      // The kernel refuses a name that it lacks, and suggests the nearest.
      const schema = new Map(Object.entries(definition.signals ?? {})).get(name)
      const value = schema && (yield* decodeArgument(`The payload of ${name}`, schema, payload))
      const duplicate = !(yield* client.signal(runId, name, value, { key }))
      const text = duplicate
        ? `Run ${quoted(runId)} has already had a signal with this key, so nothing was sent.`
        : `Sent ${name} to run ${quoted(runId)}.`
      yield* done(format, { runId, signal: name, duplicate }, text)
    },
    (work, { store }) => thenExit(onStore(store, "write", Effect.scoped(work)))
  )
).pipe(Command.withDescription("Send a run a signal, which is kept until the run waits for it"))

const resume = Command.make(
  "resume",
  { ...ofRun, value: storedValue("value"), modules },
  Effect.fnUntraced(
    function* ({ format, modules, runId, value }) {
      const { definition, client } = yield* kernelOf(runId, modules)
      const schema = definition.resume ?? Schema.Void
      yield* client.resume(runId, yield* decodeArgument("The value to resume with", schema, value))
      yield* done(format, { runId }, `Resumed run ${quoted(runId)}.`)
    },
    (work, { store }) => thenExit(onStore(store, "write", Effect.scoped(work)))
  )
).pipe(Command.withDescription("Answer a run that is blocked on an interrupt"))

const cancel = Command.make(
  "cancel",
  { ...ofRun, reason: optionalFlag(Flag.String("reason"), "Why, for the log") },
  ({ store, format, runId, reason }) =>
    Effect.andThen(
      onStore(store, "write", Runs.cancel(runId, reason)),
      done(format, { runId }, `Run ${quoted(runId)} is cancelled.`)
    )
).pipe(Command.withDescription("End a run for good. Nothing that it did is undone"))

const retry = Command.make("retry", ofRun, ({ store, format, runId }) =>
  Effect.andThen(
    onStore(store, "write", Runs.retry(runId)),
    done(format, { runId }, `Run ${quoted(runId)} will go on.`)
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
      onStore(store, "write", Runs.fork(runId, at, newId)),
      done(
        format,
        { runId: newId, from: runId, at },
        `Forked run ${quoted(runId)} at event ${at} as ${quoted(newId)}. A worker will run its further actions for real.`
      )
    )
).pipe(Command.withDescription("Start a live run from a copy of another's first events"))

const CENTURY = 36_525 * 86_400_000

const age = (text: string): Effect.Effect<DurationInput, CommandFailed> => {
  const millis = SettingsSchema.toMillis(text)
  return millis >= 0 && millis <= CENTURY
    ? Effect.succeed(millis)
    : usageError(
        `--older-than must be a duration with a unit, such as 30d, from 0s to 100 years. It is ${quoted(text)}.`
      )
}

const prune = Command.make(
  "prune",
  {
    ...common,
    olderThan: Flag.withDescription(Flag.String("older-than"), "How long ago they must have finished, such as 30d"),
    kernel
  },
  Effect.fnUntraced(function* ({ store, format, olderThan, kernel }) {
    const pruned = yield* onStore(store, "write", Runs.prune({ olderThan: yield* age(olderThan), kernel }))
    yield* done(format, { pruned }, `Removed ${counted(pruned, "finished run")}.`)
  })
).pipe(Command.withDescription("Remove finished runs, with their logs and snapshots"))

const copy = Command.make(
  "copy",
  {
    from: Flag.withDescription(Flag.String("from"), "The SQLite file or postgres:// URL to read. It is not changed"),
    to: Flag.withDescription(Flag.String("to"), "The store to add the runs to. Its file or tables are made if missing"),
    format
  },
  (flags) => copyRuns(flags)
).pipe(Command.withDescription("Copy every run to another store, and verify it there. Safe to repeat"))

/** `seawall runs list|show|verify|signal|resume|cancel|retry|fork|prune|copy`. */
export const runs: Command.Command<"runs", object, object, CommandFailed> = Command.make("runs").pipe(
  Command.withDescription("Look into durable runs and steer them"),
  Command.withSubcommands([list, show, verify, signal, resume, cancel, retry, fork, prune, copy])
)
