import { Health, type InvalidOptions } from "@seawall/core"
import { Context, Effect, type Layer, type Scope } from "effect"
import { expectTypeOf } from "vitest"

class Db extends Context.Service<Db, { readonly ping: Effect.Effect<void, { readonly code: number }> }>()("Db") {}

declare const health: Health.Service

expectTypeOf(Health.layer).toEqualTypeOf<Layer.Layer<Health.Health>>()
expectTypeOf(health.report).toEqualTypeOf<Effect.Effect<Health.Report>>()

// A check's services are required of whoever adds it, and its errors are not.
const added = health.addCheck({
  name: "db",
  check: Db.use((db) => db.ping),
  describeError: (error) => `Code ${error.code.toFixed()}`
})
expectTypeOf(added).toEqualTypeOf<
  Effect.Effect<Health.Handle<Health.CheckSettings>, InvalidOptions, Db | Scope.Scope>
>()

health.addCheck({ name: "a", check: Effect.succeed(true) })
health.addCheck({ name: "a", check: Effect.succeed(Health.degraded("slow")), probes: ["liveness"] })

// @ts-expect-error A value that says nothing about health, such as an HTTP status, must be mapped first.
health.addCheck({ name: "a", check: Effect.succeed(503) })
// @ts-expect-error A misspelt option.
health.addCheck({ name: "a", check: Effect.void, intervall: "1 second" })
// @ts-expect-error An unknown probe.
health.addManual({ name: "a", probes: ["ready"] })
// @ts-expect-error A degraded state needs a reason.
health.addManual({ name: "a", initial: { status: "degraded" } })
// @ts-expect-error A read must provide a state.
health.addDerived({ name: "a", read: Effect.void })
