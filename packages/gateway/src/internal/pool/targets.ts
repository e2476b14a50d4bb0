/** A pool's balancer and its targets, across reloads. */
import type { Balancer, InvalidOptions } from "@seawall/core"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { isDeepStrictEqual } from "node:util"
import type { PoolConfig } from "../../GatewayConfig.ts"
import { urlOf } from "../config/pool.ts"
import { readUpstreamTls } from "../config/tlsFiles.ts"
import { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { type RefCounted, type RefCountedFactory, retainScoped } from "../resource/refCounted.ts"
import { TargetFailureLog } from "./failures.ts"
import { idOf, Target, type TargetPool, type TargetSettings } from "./target.ts"

export interface Targets {
  readonly settings: TargetSettings
  readonly list: ReadonlyArray<Balancer.Target<RefCounted<Target>>>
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
export const makeTargets = Effect.fnUntraced(function* (
  pool: TargetPool,
  config: PoolConfig,
  previous: Targets | undefined,
  makeRefCounted: RefCountedFactory
): Effect.fn.Return<Targets, InvalidOptions, Scope.Scope> {
  const clock = yield* Clock.Clock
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
      reusable && kept !== undefined
        ? retainScoped(kept)
        : makeRefCounted(makeTarget(url, settings, pool, failures, clock))
    return Effect.map(made, (value) => ({ id, value, weight }))
  })
  return { settings, list }
})

type BalancerSettings = Omit<Balancer.Options<RefCounted<Target>>, "name" | "targets">

const shouldFailOver = (error: unknown): boolean => error instanceof UpstreamFailed && error.progress === "unsent"

/** Every key is there, so that `reconfigure` restores the defaults of those that a reload has removed. */
export const tuningOf = ({ balancer, healthCheck }: PoolConfig): BalancerSettings => ({
  strategy: balancer?.strategy,
  ejection: balancer?.ejection,
  healthCheck: healthCheck && Struct.omit(healthCheck, ["path"]),
  check: healthCheck && ((target) => target.value.check(healthCheck.path)),
  shouldFailOver
})

const releaseAfterBody = (result: unknown, release: () => void): void =>
  result instanceof UpstreamResponse ? result.onClose(release) : release()

/** Makes each attempt retain its target until its body ends, so that a reload does not close a connection in use. */
export const holdingTargets = <E>(
  balanced: Balancer.Balanced<RefCounted<Target>, E>
): Balancer.Balanced<Target, E> => ({
  execute: (attempt) => balanced.execute((target) => target.use(attempt, releaseAfterBody)),
  executeWith: (attempt, options) => balanced.executeWith((target) => target.use(attempt, releaseAfterBody), options)
})
