import {
  Bulkhead,
  type BulkheadFull,
  type CircuitBreaker,
  type CircuitOpen,
  Deadline,
  type DeadlineExceeded,
  type InjectedFault,
  type InvalidOptions,
  type Overloaded,
  Policy,
  type RateLimited,
  type Retry,
  type RetryBudget,
  type TimedOut
} from "@seawall/core"
import { Context, Duration, Effect, type Layer, Schedule, type Scope } from "effect"
import { expectTypeOf } from "vitest"

interface Receipt {
  readonly id: string
}
interface CardDeclined {
  readonly _tag: "CardDeclined"
}
interface Mine {
  readonly _tag: "Mine"
}
declare const charge: Effect.Effect<Receipt, CardDeclined>
declare const errorOf: <A, E, R>(effect: Effect.Effect<A, E, R>) => E

class Payments extends Policy.Service<Payments>()("payments", {
  deadline: "2 seconds",
  retry: { maxAttempts: 3, initialDelay: "50 millis" },
  circuitBreaker: { failureThreshold: 5, successThreshold: 2, recoveryTimeout: "30 seconds" },
  bulkhead: { maxConcurrent: 10, maxQueue: 50, maxWait: "100 millis" },
  timeout: "500 millis"
}) {}

// A stack's error type is exactly that of its policies.
expectTypeOf(charge.pipe(Payments.execute)).toEqualTypeOf<
  Effect.Effect<Receipt, CardDeclined | DeadlineExceeded | CircuitOpen | BulkheadFull | TimedOut, Payments>
>()

Effect.gen(function* () {
  const quiet = yield* Policy.make({ name: "a", retry: {}, hedge: { delay: 0 }, bulkhead: undefined })
  expectTypeOf(errorOf(quiet.execute(charge))).toEqualTypeOf<CardDeclined>()

  const limited = yield* Policy.make({
    name: "b",
    rateLimiter: { capacity: 1, refillRate: 1 },
    adaptive: {},
    chaos: {}
  })
  expectTypeOf<Policy.ErrorOf<typeof limited>>().toEqualTypeOf<RateLimited | Overloaded | InjectedFault>()

  // A policy that may be there adds its error, and may be missing from the stack.
  const maybe = yield* Policy.make({ name: "c", bulkhead: Math.random() > 0.5 ? { maxConcurrent: 1 } : undefined })
  expectTypeOf<Policy.ErrorOf<typeof maybe>>().toEqualTypeOf<BulkheadFull>()
  expectTypeOf(maybe.bulkhead).toEqualTypeOf<Bulkhead.Bulkhead | undefined>()

  const payments = yield* Payments
  expectTypeOf(payments.circuitBreaker).toEqualTypeOf<CircuitBreaker.CircuitBreaker>()
  expectTypeOf((yield* payments.stats).retry).toEqualTypeOf<Retry.Stats>()
  yield* payments.reconfigure({ timeout: "1 second", bulkhead: { maxQueue: 5 } })
  // @ts-expect-error a policy that was not declared is not there
  yield* payments.hedge.stats
  // @ts-expect-error and cannot be added
  yield* payments.reconfigure({ hedge: { delay: 10 } })
})

// Every way to write an option is accepted.
Policy.make({
  name: "d",
  deadline: Duration.seconds(1),
  timeout: { duration: { seconds: 1 }, runOn: true },
  retry: { schedule: Schedule.exponential(10).pipe(Schedule.jittered), budget: false },
  budget: { ratio: 0.2 },
  classifyError: (error) => (error === "x" ? "success" : undefined)
})
declare const budget: RetryBudget.RetryBudget
Policy.make({ name: "e", retry: { budget }, budget, timeout: Duration.seconds(1), deadline: "1.5s" })
declare const loaded: Policy.Options
Policy.make(loaded)

// A composition adds the errors of its parts, a user's among them.
declare const bulkhead: Bulkhead.Bulkhead
declare const retry: Retry.Retry
declare const mine: Policy.Policy<Mine>
expectTypeOf(errorOf(charge.pipe(Policy.compose(retry, mine, bulkhead).execute))).toEqualTypeOf<
  CardDeclined | Mine | BulkheadFull
>()
const logging = { execute: <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.tap(self, Effect.log) }
expectTypeOf(errorOf(charge.pipe(Policy.compose(logging, bulkhead).execute))).toEqualTypeOf<
  CardDeclined | BulkheadFull
>()
expectTypeOf(errorOf(charge.pipe(Deadline.within("1 second")))).toEqualTypeOf<CardDeclined | DeadlineExceeded>()
expectTypeOf(bulkhead.acquire).toEqualTypeOf<Effect.Effect<void, BulkheadFull, Scope.Scope>>()
expectTypeOf(errorOf(Bulkhead.make({ name: "db", maxConcurrent: 1 }))).toEqualTypeOf<InvalidOptions>()

// The hooks of one call know its types.
charge.pipe(
  Payments.executeWith({
    release: (receipt) => Effect.sync(() => expectTypeOf(receipt).toEqualTypeOf<Receipt>()),
    classifyError: (error) => (error._tag === "CardDeclined" ? "success" : undefined)
  })
)

// A missing layer does not compile.
// @ts-expect-error Payments is not provided
Effect.runPromise(charge.pipe(Payments.execute))
Effect.runPromise(charge.pipe(Payments.execute, Effect.provide(Payments.layer)))
expectTypeOf(Payments.layer).toEqualTypeOf<Layer.Layer<Payments>>()

class Orders extends Policy.Service<Orders>()("orders", { timeout: "1 second" }) {}
// @ts-expect-error another stack's layer will not do
Effect.runPromise(charge.pipe(Payments.execute, Effect.provide(Orders.layer)))

class Shared extends Context.Service<Shared, RetryBudget.RetryBudget>()("Shared") {}
class Sharing extends Policy.Service<Sharing>()("sharing", { retry: {}, budget: Shared }) {}
expectTypeOf(Sharing.layer).toEqualTypeOf<Layer.Layer<Sharing, never, Shared>>()

// A misspelt option does not compile, at any depth, even beside correct ones.
// @ts-expect-error bulkhed
Policy.make({ name: "x", timeout: 1, bulkhed: { maxConcurrent: 1 } })
// @ts-expect-error maxQeue
Policy.make({ name: "x", bulkhead: { maxConcurrent: 1, maxQeue: 1 } })
// @ts-expect-error runon
Policy.make({ name: "x", timeout: { duration: 1, runon: true } })
// @ts-expect-error rato
Policy.make({ name: "x", retry: { budget: { window: 1, rato: 1 } } })
// @ts-expect-error maxAtempts
Policy.Service<Orders>()("x", { retry: { initialDelay: 1, maxAtempts: 1 } })
// @ts-expect-error dedline
Policy.Service<Orders>()("x", { retry: {}, dedline: 1 })
// @ts-expect-error secnds
Policy.make({ name: "x", timeout: "5 secnds" })
// @ts-expect-error maxWiat
Bulkhead.make({ name: "x", maxConcurrent: 1, maxWiat: 1 })

// A call's hooks are called with every error that is not a ResilienceError, those that the policy adds among them.
class Shaken extends Policy.Service<Shaken>()("shaken", { retry: {}, timeout: 100, chaos: {} }) {}
declare const guarded: Policy.Tunable<Mine | TimedOut>
charge.pipe(
  Shaken.executeWith({
    classifyError: (error) => void expectTypeOf(error).toEqualTypeOf<CardDeclined | InjectedFault>(),
    retryAfter: (outcome) => void expectTypeOf(outcome).toEqualTypeOf<Receipt | CardDeclined | InjectedFault>()
  })
)
guarded.executeWith(charge, { classifyError: (error) => void expectTypeOf(error).toEqualTypeOf<CardDeclined | Mine>() })
Payments.executeWith(charge, { classifyError: (error) => void expectTypeOf(error).toEqualTypeOf<CardDeclined>() })
// @ts-expect-error The hook cannot take an InjectedFault.
Shaken.executeWith(charge, { classifyError: (_error: CardDeclined) => undefined })

// A reloadable stack may come to have any policy, so it adds the errors of them all.
declare const reloadable: Policy.Reloadable
expectTypeOf(errorOf(reloadable.execute(charge))).toEqualTypeOf<
  CardDeclined | BulkheadFull | CircuitOpen | DeadlineExceeded | InjectedFault | Overloaded | RateLimited | TimedOut
>()
expectTypeOf(reloadable.circuitBreaker).toEqualTypeOf<CircuitBreaker.CircuitBreaker | undefined>()
// @ts-expect-error There is no such policy.
reloadable.prepare({ retries: {} })
