import { Balancer, Health, type InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/config"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as PubSub from "effect/PubSub"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { PoolConfig } from "../config/pool.ts"
import type { Destination } from "../proxy/forward.ts"
import type { Fetch } from "../proxy/reply.ts"
import { hold, type MakePart, type RefCounted } from "../resource/refCounted.ts"
import { MergedStream } from "../resource/mergedStream.ts"
import type { Send } from "../cache/lookup.ts"
import { makeSharing, type CacheLayer } from "../cache/make.ts"
import type { TargetFailed } from "./failures.ts"
import { makeSend } from "./send.ts"
import { type PolicySet, makeEdition, type Stack, type StackEvent } from "./policies.ts"
import { type PoolStatus, statusOf } from "./status.ts"
import type { Target, TargetPool } from "./target.ts"
import { holdingTargets, makeTargets, type Targets, tuningOf } from "./targets.ts"

export type PoolEvent = StackEvent | Balancer.Event | TargetFailed

/** A pool. It is one object for as long as its name stays in the configuration, and its properties follow reloads. */
export interface Pool extends Destination {
  readonly name: string
  readonly config: PoolConfig
  readonly stack: Stack
  /** Sends a request through the policies and the balancer alone, with no cache, coalescing or fallback. */
  readonly send: Send
  /** The events of its policies and its balancer, including those of policies that a reload adds. */
  readonly events: Stream.Stream<PoolEvent>
  readonly status: Effect.Effect<PoolStatus>
  readonly health: Effect.Effect<Health.State>
  /** Keeps the pool serving, even if a reload removes it, until the returned function is called once. */
  readonly retain: () => () => void
}

/** What a pool is under one configuration. */
interface State {
  readonly config: PoolConfig
  readonly idleMillis: number
  readonly targets: RefCounted<Targets>
  readonly policies: RefCounted<PolicySet & { readonly send: Send }>
  readonly sharing: RefCounted<CacheLayer>
}

/** A pool without its fallback, which may need other pools. */
export interface PlainPool extends Pick<Pool, "send" | "events" | "status" | "health"> {
  readonly state: () => State
  readonly fetch: Fetch
  /** Makes what a configuration needs, and gives the step that puts it to use. Until then nothing changes. */
  readonly prepare: (config: PoolConfig) => Effect.Effect<Effect.Effect<void>, InvalidOptions, Scope.Scope>
}

const partsOf = (state: State | undefined): ReadonlyArray<RefCounted<unknown>> =>
  state === undefined ? [] : [state.targets, state.policies, state.sharing]

const isUsable = ({ status, weight }: Balancer.TargetStats): boolean =>
  weight > 0 && (status === "healthy" || status === "degraded")

const sharingKind = ({ cache, coalesce }: PoolConfig) => (cache === undefined ? Boolean(coalesce) : "cache")

/** Makes a pool with no configuration yet. It must not be used until it has been prepared and committed. */
export const makePlainPool = Effect.fnUntraced(function* (
  name: string,
  makePart: MakePart
): Effect.fn.Return<PlainPool, InvalidOptions, Scope.Scope> {
  const clock = yield* Clock.Clock
  const events = yield* MergedStream.make<PoolEvent>()
  const balancer = yield* Balancer.make<RefCounted<Target>>({ name, targets: [] })
  yield* events.add(balancer.events)
  const failures = yield* Effect.acquireRelease(PubSub.dropping<TargetFailed>(1024), PubSub.shutdown)
  yield* events.add(Stream.fromPubSub(failures))
  const forTargets: TargetPool = {
    name,
    publish: (event) => void PubSub.publishUnsafe(failures, event),
    failuresOf: (target) => Effect.runSync(balancer.stats).targets.find(({ id }) => id === target)?.failures ?? 0,
    usable: () => Effect.runSync(balancer.stats).targets.filter(isUsable).length
  }

  let current: State | undefined
  yield* Effect.addFinalizer(() => Effect.sync(() => partsOf(current).forEach((part) => part.release())))
  const state = (): State => {
    if (current === undefined) throw new Error(`Pool ${name} has no configuration yet.`)
    return current
  }
  // A cache outlasts the policies behind it, and so must find them anew for each request.
  const send: Send = (request) => Effect.suspend(() => state().policies.use(({ send }) => send(request)))

  const prepare = Effect.fnUntraced(function* (config: PoolConfig) {
    const previous = current
    const edition = makeEdition(name, config, previous?.policies.value, makePart, (source) => events.add(source))
    const next: State = {
      config,
      idleMillis: SettingsSchema.toMillis(config.idleTimeout ?? "60 seconds"),
      targets: yield* makePart(makeTargets(forTargets, config, previous?.targets.value, makePart)),
      policies: yield* makePart(
        Effect.map(edition, (made) => ({
          ...made,
          send: makeSend(holdingTargets(balancer.through(made.stack)), clock)
        }))
      ),
      sharing: yield* previous !== undefined && sharingKind(previous.config) === sharingKind(config)
        ? hold(previous.sharing)
        : makePart(makeSharing(name, config, send))
    }
    return Effect.gen(function* () {
      yield* next.policies.value.commit
      yield* next.sharing.value.reconfigure(config)
      yield* balancer.setTargets(next.targets.value.list)
      yield* balancer.reconfigure(tuningOf(config))
      current = next
      for (const part of partsOf(next)) part.retain()
      for (const part of partsOf(previous)) part.release()
    }).pipe(Effect.orDie)
  })

  return {
    state,
    prepare,
    send,
    events: events.stream,
    fetch: (request) =>
      Effect.suspend(() => {
        const { sharing } = state()
        return sharing.value.fetch === send ? send(request) : sharing.use(({ fetch }) => fetch(request))
      }),
    status: Effect.suspend(() => {
      const { config, targets, policies, sharing } = state()
      const all = Effect.all([policies.value.stack.stats, balancer.stats, sharing.value.cacheStats])
      return Effect.map(all, (stats) => statusOf(name, config.healthCheck !== undefined, targets.value, ...stats))
    }),
    health: Effect.gen(function* () {
      const breaker = yield* state().policies.value.stack.circuitBreaker?.state ?? Effect.succeed("closed")
      if (breaker === "open" || breaker === "forcedOpen") return Health.unhealthy("Its circuit breaker is open.")
      const targets = yield* balancer.health
      // Not unhealthy, or a required pool would never get the requests that close its breaker.
      return breaker === "halfOpen" && targets.status === "healthy"
        ? Health.degraded("Its circuit breaker is half open.")
        : targets
    })
  }
})
