import { it } from "@effect/vitest"
import { Balancer } from "@seawall/core"
import { Effect, Logger, Random } from "effect"

/** A test on `TestClock`, with its name as the random seed, and no log output. */
export const test = (name, body) =>
  it.effect(name, () => Effect.gen(body).pipe(Random.withSeed(name), Effect.provide(Logger.layer([]))))

/** Targets whose values are their ids, from `"abc"` or from `{ a: weight }`. */
export const targetsOf = (spec) =>
  (typeof spec === "string" ? [...spec].map((id) => [id]) : Object.entries(spec)).map(([id, weight]) => ({
    id,
    value: id,
    weight
  }))

export const makeBalancer = (spec, options) => Balancer.make({ name: "pool", targets: targetsOf(spec), ...options })

/** Makes calls one after another, and returns the targets of all their attempts as one string. */
export const picks = Effect.fnUntraced(function* (balanced, calls, use = () => Effect.void) {
  let seen = ""
  for (let call = 0; call < calls; call++) yield* Effect.exit(balanced.execute((id) => ((seen += id), use(id))))
  return seen
})

/** A dependency that fails on the targets named. */
export const failOn = (ids) => (id) => (ids.includes(id) ? Effect.fail(`${id} is down`) : Effect.void)

/** One field of every target's stats. */
export const column = (balancer, field) =>
  Effect.map(balancer.stats, ({ targets }) => targets.map((target) => target[field]))

export const occurrences = (text, id) => text.split(id).length - 1
