import { once } from "node:events"
import { join } from "node:path"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Layer, ManagedRuntime } from "effect"
import { describe, expect, it, onTestFinished } from "vitest"
import { Job } from "./fixtures/workers/job.ts"
import { eventually, upstream } from "./support/http.ts"
import { node, scratchFolder, seawall } from "./support/process.ts"

/** A store, a client of it, and a dependency that lists its calls. A call waits unless `respond` ends it. */
const setUp = async (respond = () => {}) => {
  const path = join(scratchFolder(), "runs.db")
  const calls = []
  const { url } = await upstream((response, request) => {
    const [, runId, pid] = request.url.split("/")
    calls.push({ runId, pid: Number(pid), response, closed: once(response, "close") })
    respond(calls.at(-1))
  })
  const client = ManagedRuntime.make(Layer.provide(Job.layerClient, SqliteStore.layer({ path, pollInterval: 50 })))
  onTestFinished(() => client.dispose())
  const launch = (options = {}) => node(["test/fixtures/workers/worker.ts", path, url, JSON.stringify(options)])
  const said = (worker, text) => eventually(() => expect(worker.output.stdout).toContain(text))
  return {
    path,
    calls,
    launch,
    said,
    ask: client.runPromise,
    call: (number) => eventually(() => (expect(calls.length).toBeGreaterThanOrEqual(number), calls[number - 1])),
    running: async (options) => {
      const worker = launch(options)
      await said(worker, "Running")
      return worker
    }
  }
}

describe.skipIf(process.platform === "win32")("a worker's process", { timeout: 120_000 }, () => {
  it("that a handler keeps killing fails that run, and finishes its neighbours", async () => {
    // Until the last life but one, no neighbour gets a response before the process is killed.
    let life = 1
    const { ask, launch } = await setUp(({ runId, response }) => (runId === "bad" || life >= 3) && response.end())
    const neighbours = ["a", "b", "c"]
    for (const id of ["bad", ...neighbours]) await ask(Job.start(id, id === "bad" ? "kill" : "work"))
    for (; life <= 3; life++) {
      const worker = launch({ maxCrashes: 3 })
      await worker.exited
      expect(worker.child.signalCode).toBe("SIGKILL")
    }
    const last = launch({ maxCrashes: 3 })
    for (const id of neighbours) expect(await ask(Job.result(id))).toBe("work.succeeded")
    expect((await ask(Job.verify("bad"))).status).toMatchObject({ cause: "crashes", recoverable: true })
    await eventually(() => expect(last.output.stdout).toMatch(/ERROR.*Run "bad" has failed.*kill 3 times/))
  })

  it("that gets SIGTERM hands its attempt to one that is running", async () => {
    const { ask, running, call, calls } = await setUp()
    await Promise.all([running(), running()])
    await ask(Job.start("r", "work"))
    process.kill((await call(1)).pid, "SIGTERM")
    const { response } = await call(2)
    response.end()
    expect([await ask(Job.result("r")), calls.length]).toEqual(["work.succeeded", 2])
    expect((await ask(Job.timeline("r"))).events.slice(2, 4)).toMatchObject([
      { type: "AttemptReleased", attempt: 1, started: true },
      { type: "AttemptStarted", attempt: 2 }
    ])
  })

  it("that gets SIGTERM in a deploy finishes an at-most-once action within drainTimeout", async () => {
    const { ask, running, call, calls, said } = await setUp()
    const old = await running({ drainTimeout: "10 minutes" })
    await ask(Job.start("r", "charge"))
    const { response } = await call(1)
    await running({ drainTimeout: "10 minutes" })
    old.child.kill("SIGTERM")
    await said(old, "Closing")
    response.end()
    expect([await ask(Job.result("r")), calls.length]).toEqual(["charge.succeeded", 1])
    expect((await old.exited).stdout).toBe("Running\nClosing\n")
  })

  it("interrupts a handler that hangs when seawall runs cancels its run, and uses its place", async () => {
    const { ask, running, call, path } = await setUp(({ runId, response }) => runId === "next" && response.end())
    await running({ concurrency: 1 })
    await ask(Job.start("hung", "work"))
    const { closed } = await call(1)
    await ask(Job.start("next", "work"))
    expect((await seawall("runs", "cancel", "hung", "--store", path).exited).code).toBe(0)
    await closed
    expect(await ask(Job.result("next"))).toBe("work.succeeded")
  })
})
