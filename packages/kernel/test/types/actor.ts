import type { BulkheadFull, DeadlineExceeded, TimedOut } from "@seawall/core"
import { Actor, Checkpoint } from "@seawall/kernel"
import type { ActorCycle, ActorFailed, ActorRestoreFailed, ActorUnavailable, CheckpointManager } from "@seawall/kernel"
import { Context, Data, Effect, type Layer, Ref, Schema, type Scope } from "effect"
import { expectTypeOf } from "vitest"

class Declined extends Data.TaggedError("Declined") {}
class Rates extends Context.Service<Rates, { readonly rate: number }>()("Rates") {}
class Spare extends Context.Service<Spare, { readonly spare: number }>()("Spare") {}
class Cached extends Context.Service<Cached, { readonly cached: number }>()("Cached") {}
class Pager extends Context.Service<Pager, { readonly page: Effect.Effect<void> }>()("Pager") {}
class Gauge extends Context.Service<Gauge, { readonly ok: boolean }>()("Gauge") {}
class Device extends Context.Service<Device, { readonly size: number }>()("Device") {}

type Host = ActorUnavailable | ActorFailed | ActorCycle | DeadlineExceeded
type Manager = CheckpointManager.CheckpointManager

const state = Actor.schemaState({ schema: Schema.Struct({ cents: Schema.Int }), initial: { cents: 0 } })

class Account extends Actor.Service<Account>()("account", {
  state,
  handlers: (account) => ({
    withdraw: Effect.fn(function* (amount: number, _note?: string) {
      const { cents } = yield* Ref.get(account)
      if (amount * (yield* Rates).rate > cents) return yield* new Declined()
      yield* Effect.addFinalizer(() => Effect.void)
      return cents - amount
    }),
    label: () => Effect.succeed("account")
  }),
  policy: { timeout: "1 second", bulkhead: { maxConcurrent: 2 } },
  probe: {
    check: (account) =>
      Effect.andThen(
        Ref.get(account),
        Gauge.useSync(({ ok }) => ok)
      )
  },
  backup: () => ({
    withdraw: (amount: number) => Spare.useSync(({ spare }) => spare - amount),
    label: () => Effect.succeed("backup")
  }),
  degraded: () => ({ withdraw: (amount: number) => Cached.useSync(({ cached }) => cached - amount) }),
  notify: () => Pager.use(({ page }) => page),
  recovery: [{ strategy: "failover" }, { strategy: "degrade" }, { strategy: "notify" }]
}) {}

expectTypeOf(Account.call("withdraw", 5)).toEqualTypeOf<
  Effect.Effect<number, Declined | TimedOut | BulkheadFull | Host, Account>
>()
expectTypeOf(Account.callDurable("label")).toEqualTypeOf<
  Effect.Effect<string, TimedOut | BulkheadFull | Host, Account>
>()
expectTypeOf(Account.layer).toEqualTypeOf<
  Layer.Layer<Account, ActorRestoreFailed, Manager | Rates | Spare | Cached | Pager | Gauge>
>()

// @ts-expect-error There is no such message.
Account.call("deposit", 5)
// @ts-expect-error The payload is a number.
Account.call("withdraw", "5")
// @ts-expect-error The payload is missing.
Account.call("withdraw")
// @ts-expect-error It takes no payload.
Account.call("label", 1)

// An actor with no stack adds only the host's errors, and needs the actors that it calls.
class Teller extends Actor.Service<Teller>()("teller", {
  state: Actor.customState({
    initial: () =>
      Effect.acquireRelease(
        Device.useSync(({ size }) => new Float64Array(size)),
        () => Effect.void
      ),
    checkpoint: (cells) => Checkpoint.addMemory(Checkpoint.make(), "cells", cells),
    restore: (_, readInto) => readInto("cells", new Float64Array(4))
  }),
  handlers: (cells) => ({
    size: () => Effect.succeed(cells.length),
    ask: () => Account.call("label")
  })
}) {}

expectTypeOf(Teller.call("size")).toEqualTypeOf<Effect.Effect<number, Host, Teller>>()
expectTypeOf(Teller.layer).toEqualTypeOf<Layer.Layer<Teller, ActorRestoreFailed, Manager | Account | Device>>()

const handlers = () => ({ add: (amount: number) => Effect.succeed(amount), read: () => Effect.succeed(0) })
const made = Actor.make({ name: "plain", state, handlers })
expectTypeOf<Effect.Services<typeof made>>().toEqualTypeOf<Manager | Scope.Scope>()
expectTypeOf(Effect.flatMap(made, (actor) => actor.call("add", 1))).toExtend<Effect.Effect<number, unknown, unknown>>()

// A stack's hooks need no annotations, and its errors are still exact.
class Hooked extends Actor.Service<Hooked>()("hooked", {
  state,
  handlers,
  policy: {
    timeout: 5,
    classifyError: (error) => (error instanceof Declined ? "neutral" : undefined),
    classifyResult: () => "success"
  }
}) {}
expectTypeOf(Hooked.call("read")).toEqualTypeOf<Effect.Effect<number, Host | TimedOut, Hooked>>()

const base = { name: "wrong", state, handlers }
// @ts-expect-error A backup must have every message.
Actor.make({ ...base, backup: () => ({ read: () => Effect.succeed(0) }) })
// @ts-expect-error Reduced handlers must give the same type.
Actor.make({ ...base, degraded: () => ({ read: () => Effect.succeed("0") }) })
// @ts-expect-error Reduced handlers may not add an error.
Actor.make({ ...base, degraded: () => ({ read: () => Effect.fail(new Declined()) }) })
// @ts-expect-error Reduced handlers may not add a message.
Actor.make({ ...base, degraded: () => ({ read: () => Effect.succeed(0), raed: () => Effect.succeed(0) }) })
// @ts-expect-error A handler gives an effect.
Actor.make({ ...base, handlers: () => ({ read: () => 0 }) })
// @ts-expect-error An actor's stack has no hedge.
Actor.make({ ...base, policy: { timeout: 5, hedge: { delay: 5 } } })
// @ts-expect-error A message that succeeded is never sent again.
Actor.make({ ...base, policy: { retry: {}, shouldRetryResult: () => true } })
// @ts-expect-error There is no such option of a retry.
Actor.make({ ...base, policy: { retry: { maxAttempts: 2, attempts: 2 } } })
// @ts-expect-error There is no such option.
Actor.make({ ...base, stuckAftr: 5 })
// @ts-expect-error There is no such strategy.
Actor.make({ ...base, recovery: [{ strategy: "reboot" }] })
// @ts-expect-error The initial state must fit the schema.
Actor.schemaState({ schema: Schema.Int, initial: "0" })
// @ts-expect-error A migration must give today's state.
Actor.schemaState({ schema: Schema.Int, initial: 0, version: 2, migrate: () => "0" })
