import { describe, expect, it } from "@effect/vitest"
import { Bulkhead, Policy, Telemetry } from "@seawall/core"
import { Clock, Effect, Exit, Fiber, Layer, Metric, Scope, Stream } from "effect"
import { HttpClient, HttpClientRequest, HttpClientResponse } from "effect/http"
import { OtlpMetrics, OtlpSerialization, PrometheusMetrics } from "effect/observability"
import { collect, finish, script, settle, start } from "../support/index.ts"

const isolated = Effect.provide(
  Layer.merge(
    Telemetry.layerIsolated,
    Layer.sync(Metric.MetricRegistry, () => new Map())
  )
)

const admitted = (policy) =>
  Metric.value(
    Metric.counter("seawall_bulkhead_admitted_total", { description: "Calls given a permit", attributes: { policy } })
  )

describe("the registry", () => {
  it.effect("lists the policies whose scopes are open", () =>
    Effect.gen(function* () {
      yield* Policy.make({ name: "api", retry: {}, circuitBreaker: {} })
      yield* Effect.scoped(Bulkhead.make({ name: "gone", maxConcurrent: 1 }))
      const snapshot = yield* Telemetry.snapshot
      expect(snapshot.map(({ kind, name }) => `${name} ${kind}`)).toEqual([
        "api budget",
        "api retry",
        "api circuitBreaker"
      ])
      expect(snapshot[2].stats.state).toBe("closed")
    }).pipe(isolated)
  )

  it.effect("streams the events of every policy, also those made after the stream began", () =>
    Effect.gen(function* () {
      const events = yield* collect(Telemetry.events)
      const stack = yield* Policy.make({ name: "api", timeout: 10 })
      yield* finish(stack.execute(Effect.never))
      expect(events).toMatchObject([{ _tag: "TimedOut", policy: "api", time: 10 }])
    }).pipe(isolated)
  )
})

describe("an event stream", () => {
  it.effect("loses the oldest events of a stuck subscriber, and harms no call", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 1 })
      const pull = yield* Stream.toPull(bulkhead.events)
      const first = yield* start(pull)
      yield* start(Stream.runForEach(bulkhead.events, () => Effect.die("bad subscriber")))
      yield* Effect.all([settle, bulkhead.execute(Effect.void), Fiber.join(first)])
      yield* Effect.replicateEffect(bulkhead.execute(Effect.void), 5000)
      expect(yield* pull).toHaveLength(1024)
    })
  )

  it.effect("ends when the policy's scope closes", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const bulkhead = yield* Scope.provide(Bulkhead.make({ name: "db", maxConcurrent: 1 }), scope)
      const count = yield* start(Stream.runCount(bulkhead.events))
      yield* Effect.all([settle, bulkhead.execute(Effect.void), Scope.close(scope, Exit.void)])
      expect([yield* Fiber.join(count), yield* Stream.runCount(bulkhead.events)]).toEqual([2, 0])
    })
  )

  it.effect("builds no event while nobody listens", () =>
    Effect.gen(function* () {
      const clock = yield* Clock.Clock
      let stamps = 0
      const counting = { ...clock, currentTimeMillisUnsafe: () => stamps++ }
      const bulkhead = yield* Effect.provideService(
        Bulkhead.make({ name: "db", maxConcurrent: 1 }),
        Clock.Clock,
        counting
      )
      yield* Effect.scoped(Effect.andThen(collect(bulkhead.events), bulkhead.execute(Effect.void)))
      expect(stamps).toBe(2)
      yield* bulkhead.execute(Effect.void)
      expect(stamps).toBe(2)
    }).pipe(isolated)
  )
})

describe("metrics", () => {
  it.effect("export under Prometheus names, with the policy's name kept as text", () =>
    Effect.gen(function* () {
      const stack = yield* Policy.make({
        name: 'a"b\nc',
        deadline: 100,
        retry: {},
        hedge: { delay: 10 },
        circuitBreaker: {},
        rateLimiter: { capacity: 5, refillRate: 1 },
        bulkhead: { maxConcurrent: 3 },
        timeout: 50,
        chaos: {}
      })
      yield* stack.execute(Effect.void)
      const text = yield* PrometheusMetrics.format()
      expect(text).toContain('seawall_bulkhead_capacity{policy="a\\"b\\nc"} 3')
      expect(text).toMatch(/seawall_circuit_breaker_calls_total\{.*outcome="success".*\} 1/)
      const types = [...text.matchAll(/^# TYPE (\S+) (\S+)$/gm)]
      expect(types.length).toBeGreaterThan(20)
      for (const [, name, type] of types) {
        expect(name).toMatch(/^seawall_[a-z_]+$/)
        expect(name.endsWith("_total"), name).toBe(type === "counter")
      }
    }).pipe(isolated)
  )

  it.effect("reach a collector through Effect's OTLP exporter", () =>
    Effect.gen(function* () {
      const bulkhead = yield* Bulkhead.make({ name: "db", maxConcurrent: 3 })
      yield* Effect.replicateEffect(bulkhead.execute(Effect.void), 2)

      const pushes = []
      const collector = HttpClient.make(
        Effect.fnUntraced(function* (request) {
          const sent = yield* Effect.orDie(HttpClientRequest.toWeb(request))
          pushes.push(yield* Effect.promise(() => sent.json()))
          return HttpClientResponse.fromWeb(request, new Response())
        })
      )
      // The exporter pushes once more as its scope closes.
      yield* OtlpMetrics.layer({ url: "http://127.0.0.1/v1/metrics", resource: { serviceName: "shop" } }).pipe(
        Layer.provide([Layer.succeed(HttpClient.HttpClient, collector), OtlpSerialization.layerJson]),
        Layer.build,
        Effect.scoped
      )

      const { metrics } = pushes.at(-1).resourceMetrics[0].scopeMetrics[0]
      const named = (name) => metrics.find((metric) => metric.name === name)
      const attributes = [{ key: "policy", value: { stringValue: "db" } }]
      expect(named("seawall_bulkhead_admitted_total").sum).toMatchObject({
        isMonotonic: true,
        dataPoints: [{ attributes, asDouble: 2 }]
      })
      expect(named("seawall_bulkhead_capacity").gauge).toMatchObject({ dataPoints: [{ attributes, asDouble: 3 }] })
    }).pipe(isolated)
  )

  it.effect("sum policies of one name, never count down, and go with the last of them", () =>
    Effect.gen(function* () {
      const [first, second] = [yield* Scope.make(), yield* Scope.make()]
      for (const scope of [first, second]) {
        yield* (yield* Scope.provide(Bulkhead.make({ name: "db", maxConcurrent: 1 }), scope)).execute(Effect.void)
      }
      yield* Scope.close(first, Exit.void)
      expect((yield* admitted("db")).count).toBe(2)
      yield* Scope.close(second, Exit.void)
      expect(yield* Metric.snapshot).toEqual([])
    }).pipe(isolated)
  )
})

it.effect("the caller's span says what the policies did", () =>
  Effect.gen(function* () {
    const stack = yield* Policy.make({ name: "api", retry: { maxAttempts: 2 }, timeout: 10 })
    const span = yield* Effect.makeSpan("checkout")
    yield* finish(Effect.withParentSpan(stack.execute(script(Effect.never).call), span))
    expect(Object.fromEntries(span.attributes)).toEqual({
      "seawall.policy": "api",
      "seawall.error": "TimedOut",
      "seawall.retry.attempts": 2,
      "seawall.retry.gave_up": "maxAttempts"
    })
  })
)
