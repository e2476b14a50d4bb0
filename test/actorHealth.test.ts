import { NodeHttpServer } from "@effect/platform-node"
import { Health } from "@seawall/core"
import { HealthRoutes } from "@seawall/core/http"
import { Actor, CheckpointManager, CheckpointStore } from "@seawall/kernel"
import { Effect, Layer, Logger, ManagedRuntime, Schema } from "effect"
import { HttpRouter } from "effect/http"
import http from "node:http"
import { expect, it, onTestFinished } from "vitest"
import { eventually, send } from "./support/http.ts"
import { seawall } from "./support/process.ts"

const handlers = () => ({ crash: () => Effect.die("a secret") })

class Ledger extends Actor.Service()("ledger", {
  state: Actor.schemaState({ schema: Schema.Int, initial: 0 }),
  handlers,
  degraded: handlers,
  recovery: [{ strategy: "degrade", maxRestarts: 1, window: "1 day" }]
}) {}

it("an actor's health shows in readiness and in seawall health --component", { timeout: 180_000 }, async () => {
  const server = http.createServer()
  const runtime = ManagedRuntime.make(
    HttpRouter.serve(HealthRoutes.layer).pipe(
      Layer.provide(NodeHttpServer.layer(() => server, { host: "127.0.0.1", port: 0 })),
      Layer.provideMerge(Ledger.layer),
      Layer.provide([Health.layer, Layer.provide(CheckpointManager.layer(), CheckpointStore.layerMemory)]),
      Layer.provide(Logger.layer([]))
    )
  )
  onTestFinished(() => runtime.dispose())
  await runtime.runPromise(Ledger.stats)
  const url = `http://127.0.0.1:${server.address().port}`

  const seenAfter = async (action, status) => {
    await runtime.runPromise(action)
    await eventually(async () => expect((await runtime.runPromise(Ledger.stats)).status).toBe(status))
    const ready = await send(url, "/health/ready")
    const { code, stdout, stderr } = await seawall("health", "--url", url, "--component", "ledger").exited
    return { ready: ready.status, status: ready.json.status, code, stdout, stderr }
  }
  const crash = Effect.flip(Ledger.call("crash"))
  const why = 'The handler of "crash" had a defect.'

  expect(await seenAfter(crash, "degraded")).toEqual({
    ready: 200,
    status: "degraded",
    code: 0,
    stdout: `ledger: degraded. Its reduced handlers are serving. ${why}\n`,
    stderr: ""
  })
  expect(await seenAfter(crash, "outOfService")).toEqual({
    ready: 503,
    status: "unhealthy",
    code: 1,
    stdout: `ledger: unhealthy. It is out of service. ${why}\n`,
    stderr: expect.stringContaining("ledger is not ready")
  })
  expect((await send(url, "/health/live")).status).toBe(200)
  expect(await seenAfter(Ledger.recover, "running")).toEqual({
    ready: 200,
    status: "healthy",
    code: 0,
    stdout: "ledger: healthy\n",
    stderr: ""
  })
})
