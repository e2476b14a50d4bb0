import { Health } from "@seawall/core"
import { Effect } from "effect"
import { once } from "node:events"
import { globSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { stripTypeScriptTypes } from "node:module"
import { dirname, join } from "node:path"
import { Readable } from "node:stream"
import { pipeline } from "node:stream/promises"
import { setTimeout as sleep } from "node:timers/promises"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { expect, it } from "vitest"
import { node, root, scratchFolder } from "../../../../test/support/process.ts"
import { listen } from "../../src/internal/listener/listen.ts"
import { makePools } from "../../src/internal/pool/pools.ts"
import { makeRouter } from "../../src/internal/routing/router.ts"
import { rawClient, untilFinished } from "../routing/support.ts"
import { configFor, eventually, open, read, send, upstream } from "../support/sockets.ts"

const CHUNK = Buffer.alloc(2 ** 20)
const SIZE = 2 ** 30

const gigabyte = () => Readable.from(Array.from({ length: SIZE / CHUNK.length }, () => CHUNK))

/** Stops for a while after each 100 MB, so that the sender would get far ahead if nothing held it back. */
const readSlowly = async (stream) => {
  let size = 0
  for await (const { length } of stream) if ((size += length) % 100e6 < length) await sleep(250)
  return size
}

/** Starts `seawall gateway` on the sources as a build would leave them. */
const startMeasured = (config) => {
  const folder = scratchFolder()
  for (const file of globSync("packages/*/{src,dashboard}/**/*.ts", { cwd: root })) {
    mkdirSync(dirname(join(folder, file)), { recursive: true })
    writeFileSync(join(folder, file), stripTypeScriptTypes(readFileSync(join(root, file), "utf8")))
  }
  const file = join(folder, "seawall.json")
  writeFileSync(file, JSON.stringify(config))
  const preload = new URL("fixtures/measured.mjs", import.meta.url).href
  return node(["--import", preload, "packages/gateway/bin/seawall.js", "gateway", file], { env: { STRIPPED: folder } })
}

it(
  "passes 1 GB each way, to a slow reader, in under 200 MB of resident memory",
  { timeout: 300_000 },
  async ({ annotate }) => {
    const service = await upstream(
      async (response, { method, request }) =>
        method === "GET" ? pipeline(gigabyte(), response) : response.end(String(await readSlowly(request))),
      { early: true }
    )
    const pool = { deadline: "5 minutes", retry: {}, cache: {} }
    const { child, output, exited } = startMeasured(
      configFor(service, {
        listen: "127.0.0.1:0",
        admin: "127.0.0.1:0",
        store: "runs.db",
        accessLog: "access.log",
        pool
      })
    )
    const url = await eventually(() => /http:\/\/127\.0\.0\.1:\d+/.exec(output.stdout + output.stderr)[0])

    const download = open(url)
    download.request.end()
    expect(await readSlowly(await download.response)).toBe(SIZE)
    const upload = open(url, "/", { method: "PUT" })
    await Promise.all([pipeline(gigabyte(), upload.request), once(upload.request, "response")])
    expect((await read(await upload.response)).text).toBe(String(SIZE))

    child.kill("SIGTERM")
    const megabytes = (Number(/peak (\d+)/.exec((await exited).stderr)[1]) * 1024) / 1e6
    await annotate(`Peak resident memory: ${megabytes.toFixed(0)} MB`)
    expect(megabytes).toBeLessThan(200)
  }
)

it("keeps nothing of a streamed response, or of its upload, while the client's connection is idle", async () => {
  setFlagsFromString("--expose-gc")
  const collectGarbage = runInNewContext("gc")
  const service = await upstream((response) => response.write("first"))
  let upstreamResponse
  const { url } = await untilFinished(
    Effect.gen(function* () {
      const pools = yield* makePools(yield* Health.make)
      yield* Effect.scoped(Effect.flatten(pools.prepare({ main: { targets: [service.url] } })))
      const main = pools.get("main")
      const watch = (response) => Effect.sync(() => (upstreamResponse = new WeakRef(response)))
      const watched = { ...main, fetch: (request) => Effect.tap(main.fetch(request), watch) }
      const { serve } = yield* makeRouter({ routes: [{ path: "/", pool: "main" }], pools: { get: () => watched } })
      return yield* listen({ address: "127.0.0.1:0", drainMillis: () => 0 }, serve)
    })
  )
  const client = rawClient(url, "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody")
  await eventually(() => expect(client.received()).toContain("first"))
  service.seen[0].response.end()
  await eventually(() => expect(client.received()).toMatch(/\r\n0\r\n\r\n$/))
  await eventually(() => {
    collectGarbage()
    expect(upstreamResponse.deref() === undefined).toBe(true)
  })
  expect(client.socket.destroyed).toBe(false)
})

it("sets no flag of V8's inside an application", async () => {
  const service = await upstream((response, { body }) => response.end(body))
  // Changing a frozen flag aborts the process.
  const { output } = node([
    "--freeze-flags-after-init",
    "packages/gateway/test/proxy/fixtures/application.mjs",
    service.url
  ])
  const url = await eventually(() => /http:\/\/127\.0\.0\.1:\d+/.exec(output.stdout)[0])
  expect((await send(url, "/", { method: "PUT", body: Buffer.alloc(10e6) })).body.length).toBe(10e6)
})
