/** A pool's balancer and its targets, across reloads. */
import type { Balancer, InvalidOptions } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Struct from "effect/Struct"
import { type PoolConfig, urlOf } from "../config/pool.ts"
import { Exchange } from "../proxy/exchange.ts"
import { hold, type MakePart, type Part } from "../reload/part.ts"
import { Target } from "./target.ts"

export type Targets = ReadonlyArray<Balancer.Target<Part<Target>>>

/** Makes the targets that `previous` lacks, and holds them all until the scope closes. */
export const makeTargets = (
  config: PoolConfig,
  previous: Targets,
  makePart: MakePart
): Effect.Effect<Targets, InvalidOptions, Scope.Scope> =>
  Effect.forEach(config.targets, (target) => {
    const url = urlOf(target)
    const id = url.pathname === "/" ? url.origin : url.href
    const weight = Predicate.isString(target) ? undefined : target.weight
    const kept = previous.find((candidate) => candidate.id === id)?.value
    return Effect.map(
      kept === undefined
        ? makePart(Effect.flatMap(Target.settings(id, config), (settings) => Target.make(url, settings)))
        : hold(kept),
      (value) => ({
        id,
        value,
        weight
      })
    )
  })

type Tuning = Omit<Balancer.Options<Part<Target>>, "name" | "targets">

/** Every key is there, so that as a patch it restores the defaults of those that the pool no longer has. */
export const tuningOf = ({ balancer, healthCheck }: PoolConfig): Tuning => ({
  strategy: balancer?.strategy,
  ejection: balancer?.ejection,
  healthCheck: healthCheck && Struct.omit(healthCheck, ["path"]),
  check: healthCheck && ((target) => target.value.check(healthCheck.path))
})

const untilBodyEnds = (result: unknown, release: () => void): void =>
  result instanceof Exchange ? result.whenOver(release) : release()

/** Has each attempt hold its target until its body ends, so that a reload does not close the connection under it. */
export const holdingTargets = <E>(balanced: Balancer.Balanced<Part<Target>, E>): Balancer.Balanced<Target, E> => ({
  execute: (use) => balanced.execute((part) => part.during(use, untilBodyEnds)),
  executeWith: (use, options) => balanced.executeWith((part) => part.during(use, untilBodyEnds), options)
})
