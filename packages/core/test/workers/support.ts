import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { fileURLToPath } from "node:url"
import { Executor } from "@seawall/core/workers"
import { Effect } from "effect"
import { build } from "rolldown"
import { afterAll } from "vitest"
import { start } from "../support/index.ts"
import { RELEASE, STARTED, tasks } from "./fixtures/tasks.ts"

export const execArgv = ["--conditions=seawall-source"]

export const workerSource = new URL("./fixtures/worker.ts", import.meta.url)

// A thread loads one bundled file about ten times faster than the sources, and these tests start a hundred threads.
const bundled = join(mkdtempSync(join(tmpdir(), "seawall-workers-")), "worker.mjs")
afterAll(() => rmSync(dirname(bundled), { recursive: true }))
await build({
  input: fileURLToPath(workerSource),
  platform: "node",
  resolve: { conditionNames: ["seawall-source", "node", "import"] },
  output: { file: bundled }
})

/** An executor of the fixture's tasks. Under `TestClock`, its grace ends only when the test says so. */
export const make = (options = {}) =>
  Executor.make({
    name: "cpu",
    tasks,
    worker: bundled,
    size: 1,
    loadTimeout: "100 days",
    execArgv,
    ...options
  })

export const makeReady = (options = {}) => Effect.tap(make(options), (executor) => executor.ready)

/** Waits in real time, however long it takes, for another thread to bring something about. */
export const until = Effect.fnUntraced(function* (condition) {
  while (!(Effect.isEffect(condition) ? yield* condition : condition())) {
    yield* Effect.promise(() => new Promise((resolve) => setTimeout(resolve, 2)))
  }
})

export const untilStats = (executor, expected) =>
  until(Effect.map(executor.stats, (stats) => Object.entries(expected).every(([key, value]) => stats[key] === value)))

/** Shared flags. They are released when the test ends, so that a failed test leaves no thread spinning. */
export const makeFlags = Effect.acquireRelease(
  Effect.sync(() => new Int32Array(new SharedArrayBuffer(16))),
  (flags) => release(flags)
)

export const release = (flags) => Effect.sync(() => Atomics.store(flags, RELEASE, 1))

/** Forks a task that takes flags, and waits until its handler is running. */
export const begin = Effect.fnUntraced(function* (executor, task, wrap = (call) => call) {
  const flags = yield* makeFlags
  const fiber = yield* start(wrap(executor.run(task, flags)))
  yield* until(() => Atomics.load(flags, STARTED) > 0)
  return { flags, fiber }
})

export const scratchDirectory = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "seawall-workers-"))),
  (directory) => Effect.sync(() => rmSync(directory, { recursive: true }))
)

export const scratchFile = (name, text) =>
  Effect.map(scratchDirectory, (directory) => {
    writeFileSync(join(directory, name), text)
    return join(directory, name)
  })
