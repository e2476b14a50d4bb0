/** The gateway's set of pools, and how a reload adds, changes and removes them. */
import type { Health, InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { PoolConfig } from "../../GatewayConfig.ts"
import type { Fetch } from "../proxy/proxyRequest.ts"
import { MergedStream } from "../resource/mergedStream.ts"
import { retainScoped, makeRefCountedFactory, type RefCounted } from "../resource/refCounted.ts"
import { withFallback } from "./fallback.ts"
import { makeBasePool, type BasePool, type Pool, type PoolEvent } from "./pool.ts"

/** The pools that the gateway has now. */
export interface Pools {
  readonly get: (name: string) => Pool | undefined
  /** In the order of the configuration. */
  readonly all: () => ReadonlyArray<Pool>
  /** The events of every pool, across reloads. An event's `policy` is its pool's name. */
  readonly events: Stream.Stream<PoolEvent>
}

export interface ReloadablePools extends Pools {
  /**
   * Makes what the pools need, and returns the step that commits it. Until then nothing changes. Pools that are removed
   * stay open, and `get` finds them, until the scope closes, so that the routes have time to move off them.
   */
  readonly prepare: (
    configs: Readonly<Record<string, PoolConfig>>
  ) => Effect.Effect<Effect.Effect<void, never, Scope.Scope>, InvalidOptions, Scope.Scope>
}

interface PoolEntry {
  readonly base: RefCounted<BasePool>
  readonly pool: Pool
  /** Holds the pool and its health component for as long as the pool is in the configuration. */
  readonly scope: Scope.Closeable
  readonly component: Health.Handle
  fetch: Fetch
}

/** A backup pool is used without its own fallback, so that fallbacks cannot form a cycle. */
const fetchOf = (
  base: RefCounted<BasePool>,
  { fallback }: PoolConfig,
  backup: RefCounted<BasePool> | undefined
): Fetch => {
  const { fetch } = base.value
  const withBackup = fallback === undefined ? fetch : withFallback(fetch, fallback, backup?.value.fetch)
  const retaining: Fetch = (request) => base.use(() => withBackup(request))
  return backup === undefined ? retaining : (request) => backup.use(() => retaining(request))
}

const makePoolHandle = (name: string, base: RefCounted<BasePool>, fetch: Fetch): Pool => {
  const { state, stack, status } = base.value
  const release = (): void => base.release()
  return {
    name,
    fetch,
    send: (request) => base.use(({ send }) => send(request)),
    stack,
    status,
    retain() {
      base.retain()
      return release
    },
    get idleMillis() {
      return state().idleMillis
    },
    get maxReplayBytes() {
      return state().config.maxReplayBytes ?? 1024 * 1024
    }
  }
}

/** Makes an empty set of pools. Each pool that is added becomes a component of `health`. */
export const makePools = Effect.fnUntraced(function* (
  health: Health.Service
): Effect.fn.Return<ReloadablePools, never, Scope.Scope> {
  const events = yield* MergedStream.make<PoolEvent>()
  const makeRefCounted = yield* makeRefCountedFactory
  const owner = yield* Scope.fork(yield* Effect.scope)
  let entries = new Map<string, PoolEntry>()
  const removed = new Map<string, PoolEntry>()

  const register = Effect.fnUntraced(function* (name: string, base: RefCounted<BasePool>) {
    const scope = Scope.forkUnsafe(owner)
    yield* Scope.provide(retainScoped(base), scope)
    // A dead upstream is no reason to restart the gateway, as a failing liveness or startup probe would.
    const probes = ["readiness"] as const
    const component = health.addDerived({ name: `pool/${name}`, optional: true, probes, read: base.value.health })
    const entry: PoolEntry = {
      base,
      scope,
      component: yield* Scope.provide(component, scope),
      pool: makePoolHandle(name, base, (request) => Effect.suspend(() => entry.fetch(request))),
      fetch: base.value.fetch
    }
    return entry
  })

  const prepare = Effect.fnUntraced(function* (configs: Readonly<Record<string, PoolConfig>>) {
    const prepared = new Map<string, { base: RefCounted<BasePool>; config: PoolConfig; commit: Effect.Effect<void> }>()
    for (const [name, config] of Object.entries(configs)) {
      const base = entries.get(name)?.base ?? (yield* makeRefCounted(makeBasePool(name, events, makeRefCounted)))
      prepared.set(name, { base, config, commit: yield* base.value.prepare(config) })
    }
    return Effect.gen(function* () {
      for (const { commit } of prepared.values()) yield* commit
      const next = new Map<string, PoolEntry>()
      for (const [name, { base, config }] of prepared) {
        const entry = entries.get(name) ?? (yield* register(name, base))
        entry.fetch = fetchOf(base, config, prepared.get(config.fallback?.pool ?? "")?.base)
        yield* entry.component.reconfigure({ optional: config.required !== true })
        next.set(name, entry)
      }
      const removedNow = [...entries].filter(([name]) => !next.has(name))
      for (const [name, entry] of removedNow) {
        yield* retainScoped(entry.base)
        removed.set(name, entry)
      }
      yield* Effect.addFinalizer(() => Effect.sync(() => removed.clear()))
      entries = next
      for (const [, { scope }] of removedNow) yield* Scope.close(scope, Exit.void)
    }).pipe(Effect.orDie)
  })

  return {
    get: (name) => (entries.get(name) ?? removed.get(name))?.pool,
    all: () => Array.from(entries.values(), (entry) => entry.pool),
    events: events.stream,
    prepare
  }
})
