import {
  Balancer,
  type BulkheadFull,
  type InvalidOptions,
  type NoHealthyTarget,
  Policy,
  type TimedOut
} from "@seawall/core"
import { Context, Effect, type Scope } from "effect"
import { expectTypeOf } from "vitest"

class Http extends Context.Service<Http, { readonly ping: (url: URL) => Effect.Effect<void, Error> }>()("Http") {}

declare const targets: ReadonlyArray<{ readonly id: string; readonly value: URL }>
declare const fetchStatus: (url: URL) => Effect.Effect<number, "refused", Http>

// The resource's type comes from the targets, and a check's services are required of the maker.
expectTypeOf(Balancer.make({ name: "b", targets })).toEqualTypeOf<
  Effect.Effect<Balancer.Balancer<URL>, InvalidOptions, Scope.Scope>
>()
expectTypeOf(Balancer.make({ name: "b", targets, check: (url) => Http.use((http) => http.ping(url)) })).toEqualTypeOf<
  Effect.Effect<Balancer.Balancer<URL>, InvalidOptions, Http | Scope.Scope>
>()
Balancer.make({ name: "b", targets, pick: (candidates) => candidates.find(({ value }) => value.port === "80") })

export const errors = Effect.gen(function* () {
  const balancer = yield* Balancer.make({ name: "b", targets })
  expectTypeOf(balancer.execute(fetchStatus)).toEqualTypeOf<Effect.Effect<number, "refused" | NoHealthyTarget, Http>>()

  const balanced = balancer.through(
    yield* Policy.make({ name: "s", retry: {}, bulkhead: { maxConcurrent: 1 }, timeout: "1 second" })
  )
  const call = balanced.executeWith((url) => fetchStatus(url), {
    classifyResult: (status) => (status >= 500 ? "failure" : undefined)
  })
  expectTypeOf(call).toEqualTypeOf<Effect.Effect<number, "refused" | BulkheadFull | TimedOut | NoHealthyTarget, Http>>()

  // @ts-expect-error The function takes another type of resource.
  balancer.execute((port: number) => Effect.succeed(port))
  // @ts-expect-error New targets must be of the same type.
  balancer.setTargets([{ id: "a", value: "http://a" }])
  // @ts-expect-error Targets are replaced with setTargets.
  balancer.reconfigure({ targets })
  // @ts-expect-error A new check cannot need a service, because the maker may not have had it.
  balancer.reconfigure({ check: (url) => Http.use((http) => http.ping(url)) })
})

// @ts-expect-error An unknown strategy.
Balancer.make({ name: "b", targets, strategy: "fastest" })
// @ts-expect-error A misspelt option.
Balancer.make({ name: "b", targets, ejection: { maxshare: 0.5 } })
