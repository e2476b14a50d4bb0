/** A pool's balancer and its targets, across reloads. */
import type { Balancer, InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { isDeepStrictEqual } from "node:util"
import type { PoolConfig } from "../../GatewayConfig.ts"
import { urlOf } from "../config/pool.ts"
import { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { UpstreamResponse } from "../proxy/upstreamResponse.ts"
import { type RefCounted, type RefCountedFactory, retainScoped } from "../resource/refCounted.ts"
import { TargetFailureLog } from "./failures.ts"
import { idOf, Target, type TargetPool, type TargetSettings } from "./target.ts"

export interface Targets {
  readonly settings: TargetSettings
  readonly list: ReadonlyArray<Balancer.Target<RefCounted<Target>>>
}

/**
 * Makes the targets that `previous` lacks, and holds them all until the scope closes. Other settings need new
 * connections, but the balancer knows a target by its id, and so keeps its health and its ejection even then.
 */
export const makeTargets = Effect.fnUntraced(function* (
  pool: TargetPool,
  config: PoolConfig,
  previous: Targets | undefined,
  makePart: RefCountedFactory
): Effect.fn.Return<Targets, InvalidOptions, Scope.Scope> {
  const settings = yield* Target.settings(pool.name, config)
  const reusable = isDeepStrictEqual(previous?.settings, settings)
  const byId = new Map(previous?.list.map(({ id, value }) => [id, value]))
  const list = yield* Effect.forEach(config.targets, (target) => {
    const url = urlOf(target)
    const id = idOf(url)
    const weight = Predicate.isString(target) ? undefined : target.weight
    const kept = byId.get(id)
    const failures = kept?.value.failures ?? new TargetFailureLog(pool, id)
    const part =
      reusable && kept !== undefined ? retainScoped(kept) : makePart(Target.make(url, settings, pool, failures))
    return Effect.map(part, (value) => ({ id, value, weight }))
  })
  return { settings, list }
})

type Tuning = Omit<Balancer.Options<RefCounted<Target>>, "name" | "targets">

const shouldFailOver = (error: unknown): boolean => error instanceof UpstreamFailed && error.progress === "unsent"

/** Every key is there, so that as a patch it restores the defaults of those that the pool no longer has. */
export const tuningOf = ({ balancer, healthCheck }: PoolConfig): Tuning => ({
  strategy: balancer?.strategy,
  ejection: balancer?.ejection,
  healthCheck: healthCheck && Struct.omit(healthCheck, ["path"]),
  check: healthCheck && ((target) => target.value.check(healthCheck.path)),
  shouldFailOver
})

const untilBodyEnds = (result: unknown, release: () => void): void =>
  result instanceof UpstreamResponse ? result.onClose(release) : release()

/** Has each attempt retainScoped its target until its body ends, so that a reload does not close the connection under it. */
export const holdingTargets = <E>(
  balanced: Balancer.Balanced<RefCounted<Target>, E>
): Balancer.Balanced<Target, E> => ({
  execute: (use) => balanced.execute((part) => part.use(use, untilBodyEnds)),
  executeWith: (use, options) => balanced.executeWith((part) => part.use(use, untilBodyEnds), options)
})
