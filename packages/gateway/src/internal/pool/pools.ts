import type { Health, InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { PoolConfig } from "../config/pool.ts"
import type { Fetch } from "../proxy/reply.ts"
import { hold, makeParts, type RefCounted } from "../resource/refCounted.ts"
import { MergedStream } from "../resource/mergedStream.ts"
import { withFallback } from "./fallback.ts"
import { makePlainPool, type PlainPool, type Pool, type PoolEvent } from "./pool.ts"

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
   * Makes what the pools need, and gives the step that puts it to use. Until then nothing changes. Pools that go stay
   * open, and `get` finds them, until the scope closes, which gives the routes time to move off them.
   */
  readonly prepare: (
    configs: Readonly<Record<string, PoolConfig>>
  ) => Effect.Effect<Effect.Effect<void, never, Scope.Scope>, InvalidOptions, Scope.Scope>
}

interface Entry {
  readonly part: RefCounted<PlainPool>
  readonly pool: Pool
  /** Holds the pool and its health component, while it is in the configuration. */
  readonly listing: Scope.Closeable
  readonly component: Health.Handle
  fetch: Fetch
}

/** A dead upstream is no reason to restart the gateway, as a failing liveness or startup probe would. */
const probes = ["readiness"] as const

/** A backup is used without its own fallback, so that fallbacks cannot go round in a circle. */
const fetchOf = (
  part: RefCounted<PlainPool>,
  { fallback }: PoolConfig,
  backup: RefCounted<PlainPool> | undefined
): Fetch => {
  const { fetch } = part.value
  const whole = fallback === undefined ? fetch : withFallback(fetch, fallback, backup?.value.fetch)
  const held: Fetch = (request) => part.use(() => whole(request))
  return backup === undefined ? held : (request) => backup.use(() => held(request))
}

const faceOf = (name: string, part: RefCounted<PlainPool>, fetch: Fetch): Pool => {
  const { state, events, status, health } = part.value
  const release = (): void => part.release()
  return {
    name,
    fetch,
    send: (request) => part.use(({ send }) => send(request)),
    events,
    status,
    health,
    retain() {
      part.retain()
      return release
    },
    get config() {
      return state().config
    },
    get stack() {
      return state().policies.value.stack
    },
    get idleMillis() {
      return state().idleMillis
    },
    get maxReplayBytes() {
      return state().config.maxReplayBytes ?? 1024 * 1024
    }
  }
}

/** Makes an empty set of pools. Each that is added becomes a component of `health`. */
export const makePools = Effect.fnUntraced(function* (
  health: Health.Service
): Effect.fn.Return<ReloadablePools, never, Scope.Scope> {
  const events = yield* MergedStream.make<PoolEvent>()
  const makePart = yield* makeParts
  const owner = yield* Scope.fork(yield* Effect.scope)
  let entries = new Map<string, Entry>()
  const leaving = new Map<string, Entry>()

  const makePool = (name: string) => Effect.tap(makePlainPool(name, makePart), (pool) => events.add(pool.events))

  const list = Effect.fnUntraced(function* (name: string, part: RefCounted<PlainPool>) {
    const listing = Scope.forkUnsafe(owner)
    yield* Scope.provide(hold(part), listing)
    const component = health.addDerived({ name: `pool/${name}`, optional: true, probes, read: part.value.health })
    const entry: Entry = {
      part,
      listing,
      component: yield* Scope.provide(component, listing),
      pool: faceOf(name, part, (request) => Effect.suspend(() => entry.fetch(request))),
      fetch: part.value.fetch
    }
    return entry
  })

  const prepare = Effect.fnUntraced(function* (configs: Readonly<Record<string, PoolConfig>>) {
    const prepared = new Map<string, { part: RefCounted<PlainPool>; config: PoolConfig; commit: Effect.Effect<void> }>()
    for (const [name, config] of Object.entries(configs)) {
      const part = entries.get(name)?.part ?? (yield* makePart(makePool(name)))
      prepared.set(name, { part, config, commit: yield* part.value.prepare(config) })
    }
    return Effect.gen(function* () {
      for (const { commit } of prepared.values()) yield* commit
      const next = new Map<string, Entry>()
      for (const [name, { part, config }] of prepared) {
        const entry = entries.get(name) ?? (yield* list(name, part))
        entry.fetch = fetchOf(part, config, prepared.get(config.fallback?.pool ?? "")?.part)
        yield* entry.component.reconfigure({ optional: config.required !== true })
        next.set(name, entry)
      }
      const gone = [...entries].filter(([name]) => !next.has(name))
      for (const [name, entry] of gone) {
        yield* hold(entry.part)
        leaving.set(name, entry)
      }
      yield* Effect.addFinalizer(() => Effect.sync(() => leaving.clear()))
      entries = next
      for (const [, { listing }] of gone) yield* Scope.close(listing, Exit.void)
    }).pipe(Effect.orDie)
  })

  return {
    get: (name) => (entries.get(name) ?? leaving.get(name))?.pool,
    all: () => Array.from(entries.values(), (entry) => entry.pool),
    events: events.stream,
    prepare
  }
})
