/** A gateway whose file has `size` routes, each with a rate limit, and a pool of five policies for every ten. */
import { Gateway } from "@seawall/gateway"
import { Effect, References } from "effect"
import { execFile } from "node:child_process"
import { writeFileSync } from "node:fs"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { liveBytes } from "../../harness/memory.ts"
import { freePort, serve } from "../../harness/processes.ts"
import { scratchFile } from "../../harness/scratch.ts"
import type { Figures } from "../../harness/suite.ts"
import { median } from "../../harness/timing.ts"
import { cpuMicros, expectEqual, microsEach } from "./measure.ts"

const REQUESTS = 20_000
/** Both sizes start, reload and scrape this many routes in all. The first third is to warm up. */
const ROUTES = 6000

const script = (file: string): string => fileURLToPath(new URL(file, import.meta.url))

/** Every pool and every route differs from one `edition` to the next. */
const fileOf = (size: number, upstream: string, edition: number): string => {
  const lines = (count: number, line: (index: number) => string) => Array.from({ length: count }, (_, at) => line(at))
  const policies =
    "deadline: 10s, timeout: 5s, retry: { maxAttempts: 3 }, circuitBreaker: { failureThreshold: 5 }, " +
    `bulkhead: { maxConcurrent: ${256 + edition} }`
  const limit = `rateLimiter: { key: address, capacity: ${100_000 + edition}, refillRate: 1000 }`
  return [
    "listen: 127.0.0.1:0",
    "admin: 127.0.0.1:0",
    "drainTimeout: 30s",
    "pools:",
    ...lines(size / 10, (index) => `  pool-${index}: { targets: ["${upstream}"], ${policies} }`),
    "routes:",
    ...lines(size, (index) => `  - { path: /api/service-${index}, pool: pool-${Math.floor(index / 10)}, ${limit} }`)
  ].join("\n")
}

export const routes = async (size: number): Promise<Figures> => {
  const port = await freePort()
  const upstream = `http://127.0.0.1:${port}`
  await serve([process.execPath, script("../proxy/upstream.ts"), String(port)], upstream)
  const file = scratchFile("gateway.yaml")
  let edition = 0
  const rewrite = () => writeFileSync(file, fileOf(size, upstream, edition++))
  const typical = <E>(sample: Effect.Effect<number, E>) =>
    Effect.map(Effect.replicateEffect(sample, ROUTES / size), (all) => median(all.slice(all.length / 3)))

  return Effect.gen(function* () {
    rewrite()
    const toStart = yield* typical(Effect.scoped(microsEach(size, Gateway.makeFromFile(file))))
    const without = liveBytes()
    const gateway = yield* Gateway.makeFromFile(file)
    const bytes = (liveBytes() - without) / size

    const load = Effect.promise(async () => {
      const start = cpuMicros()
      await promisify(execFile)(process.execPath, [script("client.ts"), gateway.url, String(size), String(REQUESTS)])
      return (cpuMicros() - start) / REQUESTS
    })
    const request = yield* Effect.andThen(load, load)
    const scrape = Effect.promise(async () => {
      const text = await (await fetch(`${gateway.adminUrl}/metrics`)).text()
      expectEqual("The last route is in the metrics", text.includes(`route="/api/service-${size - 1}"`), true)
    })
    const toScrape = yield* typical(microsEach(size, scrape))
    const toReload = yield* typical(Effect.andThen(Effect.sync(rewrite), microsEach(size, gateway.reload())))
    expectEqual("The last pool's permits", (yield* gateway.pools).at(-1)?.capacity, 256 + edition - 1)
    return {
      "µs of CPU a request": request,
      "µs a route to start": toStart,
      "µs a route to reload": toReload,
      "µs a route to scrape": toScrape,
      "bytes a route": bytes
    }
  }).pipe(Effect.scoped, Effect.provideService(References.MinimumLogLevel, "Warn"), Effect.runPromise)
}
