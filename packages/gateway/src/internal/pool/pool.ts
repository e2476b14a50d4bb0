/** One pool: its targets, balancer, stack of policies and cache, and how a reload changes them. */
import { Balancer, Health, type InvalidOptions, Policy, type ResultCache } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import * as PubSub from "effect/PubSub"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Struct from "effect/Struct"
import { isDeepStrictEqual } from "node:util"
import type { PoolStatus } from "../../Gateway.ts"
import type { PoolConfig } from "../../GatewayConfig.ts"
import { type CacheLayer, makeCacheLayer } from "../cache/make.ts"
import { urlOf } from "../config/pool.ts"
import { readUpstreamTls } from "../config/tlsFiles.ts"
import type { Destination } from "../proxy/forward.ts"
import type { Fetch, Send } from "../proxy/proxyRequest.ts"
import { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import type { MergedStream } from "../resource/mergedStream.ts"
import { type RefCounted, type RefCountedFactory, retainScoped } from "../resource/refCounted.ts"
import { type TargetFailed, TargetFailureLog, type TargetPool } from "./failures.ts"
import { makeSend, stackSettingsOf } from "./policies.ts"
import { idOf, Target, type TargetSettings } from "./target.ts"

export type PoolEvent = Stream.Success<Policy.Reloadable["events"]> | Balancer.Event | TargetFailed

/** One object serves for as long as the pool's name stays in the configuration. Its properties follow reloads. */
export interface Pool extends Destination {
  readonly name: string
  readonly stack: Policy.Reloadable
  /** Sends a request through the policies and the balancer alone, with no cache, coalescing or fallback. */
  readonly send: Send
  readonly status: Effect.Effect<PoolStatus>
}

interface Targets {
  readonly settings: TargetSettings
  readonly list: ReadonlyArray<Balancer.Target<RefCounted<Target>>>
}

/** The parts of a pool that each configuration replaces or takes over. */
interface PoolState {
  readonly config: PoolConfig
  readonly idleMillis: number
  readonly targets: RefCounted<Targets>
  readonly cacheLayer: RefCounted<CacheLayer>
}

/** A pool without its fallback, which is added separately because it may need another pool. */
export interface BasePool extends Pick<Pool, "stack" | "send" | "status"> {
  readonly health: Effect.Effect<Health.State>
  readonly state: () => PoolState
  readonly fetch: Fetch
  /** Makes what a configuration needs, and returns the step that commits it. Until then nothing changes. */
  readonly prepare: (config: PoolConfig) => Effect.Effect<Effect.Effect<void>, InvalidOptions, Scope.Scope>
}

/** A closure made inside `makeTargets` would keep every earlier configuration alive. */
const makeTarget = (...parameters: ConstructorParameters<typeof Target>): Effect.Effect<Target, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => new Target(...parameters)),
    (target) => target.close()
  )

/**
 * Makes the targets that `previous` lacks, and holds them all until the scope closes. Changed settings need new
 * connections, but the balancer knows a target by its id, and so keeps its health and its ejection even then.
 */
const makeTargets = Effect.fnUntraced(function* (
  pool: TargetPool,
  config: PoolConfig,
  previous: Targets | undefined,
  makeRefCounted: RefCountedFactory
): Effect.fn.Return<Targets, InvalidOptions, Scope.Scope> {
  const tls = yield* readUpstreamTls(pool.name, config.tls)
  const settings: TargetSettings = { host: config.host ?? "target", serverName: config.tls?.serverName, tls }
  const reusable = isDeepStrictEqual(previous?.settings, settings)
  const byId = new Map(previous?.list.map(({ id, value }) => [id, value]))
  const list = yield* Effect.forEach(config.targets, (target) => {
    const url = urlOf(target)
    const id = idOf(url)
    const weight = Predicate.isString(target) ? undefined : target.weight
    const kept = byId.get(id)
    const failures = kept?.value.failures ?? new TargetFailureLog(pool, id)
    const made =
      reusable && kept !== undefined ? retainScoped(kept) : makeRefCounted(makeTarget(url, settings, pool, failures))
    return Effect.map(made, (value) => ({ id, value, weight }))
  })
  return { settings, list }
})

type BalancerSettings = Omit<Balancer.Options<RefCounted<Target>>, "name" | "targets">

const shouldFailOver = (error: unknown): boolean => error instanceof UpstreamFailed && error.progress === "unsent"

/** Every key is there, so that `reconfigure` restores the defaults of those that a reload has removed. */
const balancerSettingsOf = ({ balancer, healthCheck }: PoolConfig): BalancerSettings => ({
  strategy: balancer?.strategy,
  ejection: balancer?.ejection,
  healthCheck: healthCheck && Struct.omit(healthCheck, ["path"]),
  check: healthCheck && ((target) => target.value.check(healthCheck.path)),
  shouldFailOver
})

const resourcesOf = (state: PoolState | undefined): ReadonlyArray<RefCounted<unknown>> =>
  state === undefined ? [] : [state.targets, state.cacheLayer]

const isUsable = ({ status, weight }: Balancer.TargetStats): boolean =>
  weight > 0 && (status === "healthy" || status === "degraded")

/** A cache layer is kept across a reload only if it is of the same kind: a cache, coalescing alone, or neither. */
const cacheKind = ({ cache, coalesce }: PoolConfig) => (cache === undefined ? Boolean(coalesce) : "cache")

const statusOf = (
  name: string,
  { config, targets }: PoolState,
  policies: Policy.StackStats<Policy.Settings>,
  balancer: Balancer.Stats,
  cache: ResultCache.Stats | null
): PoolStatus => {
  const { bulkhead, adaptive, circuitBreaker, rateLimiter } = policies
  const limiter = bulkhead ?? adaptive
  const failuresOf = new Map(targets.value.list.map(({ id, value: target }) => [id, target.value.failures]))
  return {
    name,
    active: limiter?.active ?? balancer.active,
    available: limiter?.available ?? null,
    capacity: bulkhead?.capacity ?? adaptive?.limit ?? null,
    queued: (limiter?.queued ?? 0) + (rateLimiter?.queued ?? 0),
    breaker: circuitBreaker?.state ?? null,
    hasHealthCheck: config.healthCheck !== undefined,
    targets: balancer.targets.map((stats) => {
      const failures = failuresOf.get(stats.id)
      return { ...stats, lastFailure: failures?.latest ?? null, failureCauses: { ...failures?.byCause } }
    }),
    policies,
    cache
  }
}

const policyKeys = Struct.keys(SettingsSchema.stackFields).filter((key) => key !== "budget")

/**
 * Returns an effect, to run after each reload, that makes each of the stack's policies a source of `events`. The stack's
 * own stream has one buffer for them all, where a burst of timeouts would push out the limit change that it caused.
 */
const syncEventSources = (stack: Policy.Reloadable, events: MergedStream<PoolEvent>, owner: Scope.Scope) => {
  const scopes = new Map<Stream.Stream<PoolEvent>, Scope.Closeable>()
  return Effect.gen(function* () {
    const sources = policyKeys.flatMap<Stream.Stream<PoolEvent>>((key) => stack[key]?.events ?? [])
    for (const source of sources.filter((it) => !scopes.has(it))) {
      const scope = Scope.forkUnsafe(owner)
      scopes.set(source, scope)
      yield* Scope.provide(events.add(source), scope)
    }
    for (const [source, scope] of scopes) {
      if (sources.includes(source)) continue
      scopes.delete(source)
      yield* Scope.close(scope, Exit.void)
    }
  })
}

/** Makes a pool with no configuration yet. It must not be used until it has been prepared and committed. */
export const makeBasePool = Effect.fnUntraced(function* (
  name: string,
  events: MergedStream<PoolEvent>,
  makeRefCounted: RefCountedFactory
): Effect.fn.Return<BasePool, InvalidOptions, Scope.Scope> {
  const clock = yield* Clock.Clock
  const balancer = yield* Balancer.make<RefCounted<Target>>({ name, targets: [] })
  const stack = yield* Policy.makeReloadable({ name })
  yield* events.add(balancer.events)
  const syncSources = syncEventSources(stack, events, yield* Effect.scope)
  const failures = yield* Effect.acquireRelease(PubSub.dropping<TargetFailed>(1024), PubSub.shutdown)
  yield* events.add(Stream.fromPubSub(failures))
  const targetPool: TargetPool = {
    name,
    clock,
    publish: (event) => void PubSub.publishUnsafe(failures, event),
    failuresOf: (target) => Effect.runSync(balancer.stats).targets.find(({ id }) => id === target)?.failures ?? 0,
    usable: () => Effect.runSync(balancer.stats).targets.filter(isUsable).length
  }

  let current: PoolState | undefined
  yield* Effect.addFinalizer(() => Effect.sync(() => resourcesOf(current).forEach((resource) => resource.release())))
  const state = (): PoolState => {
    if (current === undefined) throw new Error(`Pool ${name} has no configuration yet.`)
    return current
  }
  const send = makeSend(balancer.through(stack), clock)

  const prepare = Effect.fnUntraced(function* (config: PoolConfig) {
    const previous = current
    const commitStack = yield* stack.prepare(stackSettingsOf(config))
    const next: PoolState = {
      config,
      idleMillis: SettingsSchema.toMillis(config.idleTimeout ?? "60 seconds"),
      targets: yield* makeRefCounted(makeTargets(targetPool, config, previous?.targets.value, makeRefCounted)),
      cacheLayer: yield* previous !== undefined && cacheKind(previous.config) === cacheKind(config)
        ? retainScoped(previous.cacheLayer)
        : makeRefCounted(makeCacheLayer(name, config, send))
    }
    return Effect.gen(function* () {
      yield* commitStack
      yield* syncSources
      yield* next.cacheLayer.value.reconfigure(config)
      yield* balancer.setTargets(next.targets.value.list)
      yield* balancer.reconfigure(balancerSettingsOf(config))
      current = next
      for (const resource of resourcesOf(next)) resource.retain()
      for (const resource of resourcesOf(previous)) resource.release()
    }).pipe(Effect.orDie)
  })

  return {
    state,
    stack,
    prepare,
    send,
    fetch: (request) =>
      Effect.suspend(() => {
        const { cacheLayer } = state()
        return cacheLayer.value.fetch === send ? send(request) : cacheLayer.use(({ fetch }) => fetch(request))
      }),
    status: Effect.suspend(() => {
      const now = state()
      const all = Effect.all([stack.stats, balancer.stats, now.cacheLayer.value.cacheStats])
      return Effect.map(all, (stats) => statusOf(name, now, ...stats))
    }),
    health: Effect.gen(function* () {
      const breaker = yield* stack.circuitBreaker?.state ?? Effect.succeed("closed")
      if (breaker === "open" || breaker === "forcedOpen") return Health.unhealthy("Its circuit breaker is open.")
      const targets = yield* balancer.health
      // Degraded rather than unhealthy, or a required pool would never get the requests that close its breaker.
      return breaker === "halfOpen" && targets.status === "healthy"
        ? Health.degraded("Its circuit breaker is half open.")
        : targets
    })
  }
})
