/** Sends the same traffic through a gateway twice while Payments hangs: with one pool for all, and with a pool each. */
import { NodeRuntime } from "@effect/platform-node"
import { Gateway } from "@seawall/gateway"
import { Console, Duration, Effect, Fiber } from "effect"
import { file, type Name, names, startServices } from "./services.ts"

const PER_SECOND = 50
const HANGS_AT = 2
const RECOVERS_AT = 7
const SECONDS = 12

interface Sample {
  readonly name: Name
  readonly second: number
  readonly ok: boolean
  readonly millis: number
}

const call = (url: string, name: Name, second: number): Effect.Effect<Sample> =>
  Effect.tryPromise(async () => {
    const response = await fetch(`${url}/${name}/1`)
    await response.arrayBuffer()
    return response.ok
  }).pipe(
    Effect.orElseSucceed(() => false),
    Effect.timed,
    Effect.map(([took, ok]) => ({ name, second, ok, millis: Duration.toMillis(took) }))
  )

/** Each request goes at its own time, whether or not the earlier ones have had a response, as real users' would. */
const traffic = (url: string): Effect.Effect<ReadonlyArray<Sample>> => {
  const seconds = Array.from({ length: PER_SECOND * SECONDS }, (_, index) => index / PER_SECOND)
  const calls = seconds.flatMap((second) => names.map((name) => Effect.delay(call(url, name, second), second * 1000)))
  return Effect.all(calls, { concurrency: "unbounded" })
}

const successRate = (samples: ReadonlyArray<Sample>): string =>
  `${(Math.floor((1000 * samples.filter(({ ok }) => ok).length) / samples.length) / 10).toFixed(1)}%`

const percentile = (samples: ReadonlyArray<Sample>, share: number): string => {
  const sorted = samples.map(({ millis }) => millis).sort((a, b) => a - b)
  return `${Math.round(sorted[Math.ceil(share * sorted.length) - 1] ?? NaN)} ms`
}

const row = (layout: string, service: string, ...figures: ReadonlyArray<string>): string =>
  layout.padEnd(17) + service.padEnd(10) + figures.map((figure) => figure.padStart(13)).join("")

const rowsFor = (layout: string, samples: ReadonlyArray<Sample>): ReadonlyArray<string> =>
  names.map((name) => {
    const own = samples.filter((sample) => sample.name === name)
    const last = own.filter(({ second }) => second >= SECONDS - 1)
    return row(
      layout,
      name,
      String(own.length),
      successRate(own),
      percentile(own, 0.5),
      percentile(own, 0.99),
      successRate(last)
    )
  })

const program = Effect.gen(function* () {
  const { variables, hang, recover, serveTogether } = yield* startServices
  const config = yield* Effect.provide(Gateway.load(file), variables)

  const measure = Effect.fnUntraced(function* (layout: string, layoutConfig: Pick<Gateway.Config, "pools" | "routes">) {
    const { url } = yield* Gateway.make({ listen: "0", ...layoutConfig })
    yield* Console.log(`With ${layout}: ${PER_SECOND} requests a second to each service, through ${url}`)
    const samples = yield* Effect.forkChild(traffic(url))
    yield* Effect.delay(Effect.andThen(hang, Console.log(`  ${HANGS_AT} s: Payments hangs`)), HANGS_AT * 1000)
    yield* Effect.delay(
      Effect.andThen(recover, Console.log(`  ${RECOVERS_AT} s: Payments recovers`)),
      (RECOVERS_AT - HANGS_AT) * 1000
    )
    return rowsFor(layout, yield* Fiber.join(samples))
  }, Effect.scoped)

  // The shared pool has the policies of Payments' own, and the permits and queue of all three together.
  const payments = config.pools?.["payments"]
  const { maxConcurrent = 1, maxQueue = 0 } = payments?.bulkhead ?? {}
  const bulkhead = { ...payments?.bulkhead, maxConcurrent: 3 * maxConcurrent, maxQueue: 3 * maxQueue }
  const shared = yield* measure("one shared pool", {
    pools: { shared: { ...payments, bulkhead, targets: [yield* serveTogether] } },
    routes: [{ path: "/", pool: "shared" }]
  })
  const apart = yield* measure("a pool each", {
    pools: config.pools,
    routes: config.routes.filter(({ durable }) => !durable)
  })

  const heading = row("layout", "service", "requests", "success", "p50", "p99", "last second")
  yield* Console.log(["", heading, ...shared, ...apart].join("\n"))
  yield* Console.log('\nLatency is over all requests, failed ones too. "last second" is the success rate at the end.')
})

NodeRuntime.runMain(Effect.scoped(program))
