import { Kernel } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect, Layer, Schema } from "effect"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { describe, expect, it } from "vitest"
import { PASSWORD, postgresForTest } from "../../../../test/support/postgres.ts"
import { awkwardNames, eventually, expectProblem, fromFile, onePool, query, statuses, upstream } from "./support.ts"

class Waiting extends Kernel.Service()("waiting", {
  version: 1,
  input: Schema.Int,
  state: Schema.Int,
  result: Schema.Int,
  initial: (input) => input,
  reduce: (state) => state,
  step: (_, next) => next.sleep("1 day")
}) {}

const start = async (handle, durable = true, store = "runs.db") => {
  const service = await upstream(handle)
  const admin = await fromFile({
    ...onePool(service),
    store,
    routes: [{ path: "/", pool: "main", durable }]
  })
  const list = async (params = {}) => (await admin.get(`/api/runs${query(params)}`)).json
  return {
    ...admin,
    service,
    list,
    accept: async (headers) => expect((await admin.send("/", { method: "POST", body: "x", headers })).status).toBe(202),
    /** Waits until some runs have a status, and returns their ids. */
    reach: (status, count = 1) =>
      eventually(async () => {
        const { runs } = await list({ status })
        expect(runs).toHaveLength(count)
        return runs.map(({ id }) => id)
      })
  }
}

describe("runs", () => {
  it("are listed in pages, the latest first, and by status or kernel", async () => {
    const admin = await start((response, { headers }) => response.writeHead(Number(headers["x-answer"])).end())
    for (const status of [200, 400, 200, 200, 400]) await admin.accept({ "x-answer": status })
    await Promise.all([admin.reach("completed", 3), admin.reach("failed", 2)])
    const pages = [await admin.list({ limit: 2 })]
    while (pages.at(-1).next !== null) pages.push(await admin.list({ limit: 2, cursor: pages.at(-1).next }))
    const found = pages.map(({ runs }) => runs.map(({ status }) => status))
    expect(found).toEqual([["failed", "completed"], ["completed", "failed"], ["completed"]])
    expect(pages[0].runs[0].request).toEqual({ method: "POST", path: "/", pool: "main" })
    expect((await admin.list({ kernel: pages[0].runs[0].kernel })).runs).toHaveLength(5)
    expect(await admin.list({ kernel: "another" })).toEqual({ runs: [], next: null })
    expectProblem(await admin.get("/api/runs?cursor=nonsense"), 400, "BadRequest", "cursor")
  })

  it("can be retried once they have failed, and show their history without credentials", async () => {
    const admin = await start(statuses(400, 200))
    await admin.accept({ authorization: "Bearer s3cret-of-the-client", cookie: "id=s3cret" })
    const [id] = await admin.reach("failed")
    await admin.sees("DeliveryFailed", [{ pool: "main", level: "error" }])
    const retried = await admin.post(`/api/runs/retry${query({ id })}`)
    expect(retried.json.id).toBe(id)
    await admin.reach("completed")
    expect(admin.service.seen).toHaveLength(2)

    const timeline = await admin.get(`/api/runs/timeline${query({ id })}`)
    const types = timeline.json.events.map(({ type }) => type)
    expect([timeline.json.status, types[0], types.at(-1)]).toEqual(["completed", "Started", "Completed"])
    expect(types).toContain("Retried")
    expect(retried.text + timeline.text + JSON.stringify(await admin.events())).not.toContain("s3cret")
    expectProblem(await admin.post(`/api/runs/retry${query({ id })}`), 409, "RunRefused")
    await admin.sees("RunRetried", [{ message: `An operator at 127.0.0.1 retried run "${id}".` }])
  })

  it("can be cancelled with a reason, which takes them out of the backlog", async () => {
    const admin = await start(statuses(503), { initialDelay: "1h", maxDelay: "1h", jitter: "none" })
    await admin.accept()
    const [id] = await admin.reach("blocked")
    const pending = async () => (await admin.get("/api/status")).json.backlog.pending
    expect(await pending()).toBe(1)
    const cancelled = await admin.post(`/api/runs/cancel${query({ id, reason: "a <duplicate> & more" })}`)
    expect(cancelled.json).toMatchObject({ status: "cancelled", state: { reason: "a <duplicate> & more" } })
    await eventually(async () => expect(await pending()).toBe(0))
  })

  it("of an application's kernel are found by any id", async () => {
    const admin = await start()
    const ids = awkwardNames.map((name) => name.replace("\n", "").slice(0, 256))
    await Effect.forEach(ids, (id) => Waiting.start(id, 1)).pipe(
      Effect.provide(Layer.provide(Waiting.layer({}), SqliteStore.layer({ path: join(admin.folder, "runs.db") }))),
      Effect.runPromise
    )
    for (const id of ids) {
      expect((await admin.get(`/api/runs/timeline${query({ id })}`)).json).toMatchObject({ id, kernel: "waiting" })
      expect((await admin.post(`/api/runs/cancel${query({ id })}`)).json).toMatchObject({ id, status: "cancelled" })
    }
  })

  it.each(["", "none", "\u0000", "x".repeat(5000)])(
    "are not found, with no other harm, by a wrong id (%#)",
    async (id) => {
      const admin = await start()
      expectProblem(await admin.get(`/api/runs/timeline${query({ id })}`), 404, "RunNotFound")
      expectProblem(await admin.post(`/api/runs/retry${query({ id })}`), 404, "RunNotFound")
      expectProblem(await admin.post(`/api/runs/cancel${query({ id })}`), 404, "RunNotFound")
      expect(await admin.events()).toEqual([])
    }
  )
})

describe("a failure of the store", () => {
  it("is named when a run's log was changed", async () => {
    const admin = await start()
    await admin.accept()
    const [id] = await admin.reach("completed")
    const database = new DatabaseSync(join(admin.folder, "runs.db"), { timeout: 30_000 })
    database.exec("UPDATE events SET time = time + 1 WHERE seq = 2")
    database.close()
    expectProblem(await admin.get(`/api/runs/timeline${query({ id })}`), 500, "RunDamaged", /[Ee]vent 2\b/)
  })

  it("leaves the rest of the port responding, and never shows its password", async () => {
    const postgres = await postgresForTest()
    const admin = await start(undefined, true, await postgres.database())
    await admin.accept()
    const [id] = await admin.reach("completed")
    postgres.freeze()
    for (const path of ["/metrics", "/api/status", "/api/pools", "/api/health", "/health/live"]) {
      expect((await admin.get(path)).status).toBe(200)
    }
    await postgres.kill()
    const responses = [await admin.get("/api/runs"), await admin.post(`/api/runs/cancel${query({ id })}`)]
    for (const response of responses) expectProblem(response, 503, "StoreUnavailable")
    const shown = JSON.stringify([responses.map(({ text }) => text), await admin.events(), admin.logs])
    for (const form of [PASSWORD, encodeURIComponent(PASSWORD)]) expect(shown.includes(form)).toBe(false)
  })
})
