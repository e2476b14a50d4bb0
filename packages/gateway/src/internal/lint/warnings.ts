/** Settings that are allowed, but defeat each other or have no effect. */
import { SettingsSchema } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import { parseAddress } from "../config/address.ts"
import { durableDefaults } from "../config/durable.ts"
import { DEFAULT_DRAIN_TIMEOUT, type GatewayConfig } from "../config/gateway.ts"
import { type PoolConfig, urlOf } from "../config/pool.ts"
import { reaches } from "../config/reaches.ts"
import { labelOf } from "../config/route.ts"
import type { Warning } from "../reload/report.ts"
import { type Finding, millis, show } from "./finding.ts"
import { attemptOf, policyFindings, queue } from "./policies.ts"
import { targetFindings } from "./targets.ts"

function* eachPool({ pools = {} }: GatewayConfig): Generator<Finding> {
  for (const [name, pool] of Object.entries(pools)) {
    for (const [path, message] of [...policyFindings(pool), ...targetFindings(pool)]) {
      yield [["pools", name, ...path], message]
    }
  }
}

function* unused({ pools = {}, routes, store }: GatewayConfig): Generator<Finding> {
  const routed = new Set(routes.map((route) => route.pool))
  const entries = Object.entries(pools)
  const caution = store === undefined ? "" : " once no durable request waits for it"
  const backups = new Set(entries.filter(([name]) => routed.has(name)).map(([, pool]) => pool.fallback?.pool))
  for (const [name, { fallback }] of entries) {
    if (routed.has(name)) continue
    if (!backups.has(name)) yield [["pools", name], `gets no requests. Add a route to it, or remove it${caution}`]
    else if (fallback !== undefined) {
      yield [["pools", name, "fallback"], "has no effect, because a backup is used without its own fallback. Remove it"]
    }
  }
}

/**
 * Only times that were written count: the default deadline is a last resort, and no statement of how long requests take.
 * And a `drainTimeout` that was written is a choice, which a supervisor's own limit often forces.
 */
function* drain({ pools = {}, routes, drainTimeout }: GatewayConfig): Generator<Finding> {
  if (drainTimeout !== undefined) return
  const limit = millis(DEFAULT_DRAIN_TIMEOUT)
  // A delivery that is cut off is made again.
  const onlyDurable = (name: string) => routes.every((route) => route.pool !== name || route.durable)
  const [longest] = Object.entries(pools)
    .filter(([name, pool]) => (pool.deadline ?? pool.timeout) !== undefined && !onlyDurable(name))
    .map(([name, pool]) => ({ name, time: pool.deadline === undefined ? attemptOf(pool).time : millis(pool.deadline) }))
    .toSorted((a, b) => b.time - a.time)
  if (longest === undefined || longest.time <= limit) return
  const message = `is ${show(limit)} by default, and a request to ${SettingsSchema.formatPath(["pools", longest.name])} may take ${show(longest.time)}`
  yield [["drainTimeout"], `${message}, so a shutdown may cut it off. Set it to how long a shutdown may take`]
}

function* addresses({ listen, pools = {}, routes }: GatewayConfig): Generator<Finding> {
  const own = parseAddress(listen)
  for (const [name, { targets }] of Object.entries(pools)) {
    // A route that changes the path may be meant to come back in by another.
    if (!routes.some((route) => route.pool === name && route.stripPrefix !== true)) continue
    for (const [index, url] of targets.map(urlOf).entries()) {
      const port = url.port || (url.protocol === "https:" ? 443 : 80)
      if (url.pathname === "/" && reaches(parseAddress(`${url.hostname}:${port}`), own)) {
        yield [["pools", name, "targets", index], "is the gateway's own address, so requests would go round in a loop"]
      }
    }
  }
}

function* trust({ trustedProxies = [] }: GatewayConfig): Generator<Finding> {
  for (const [index, range] of trustedProxies.entries()) {
    if (range.endsWith("/0")) {
      yield [
        ["trustedProxies", index],
        "covers every address, so any client can claim any address and priority. Narrow it"
      ]
    }
  }
}

function* routeLimits({ routes }: GatewayConfig): Generator<Finding> {
  for (const [index, { rateLimiter }] of routes.entries()) {
    if (rateLimiter === undefined) continue
    for (const [path, message] of queue("rateLimiter", rateLimiter)) yield [["routes", index, ...path], message]
  }
}

function* durableRoutes({ pools = {}, routes }: GatewayConfig): Generator<Finding> {
  for (const [index, { durable, pool = "" }] of routes.entries()) {
    if (!durable) continue
    const path = ["routes", index, "durable"]
    const { maxAge, initialDelay } = Predicate.isBoolean(durable) ? durableDefaults : { ...durableDefaults, ...durable }
    if (millis(initialDelay) >= millis(maxAge)) {
      const message = `is ${show(millis(maxAge))}, no longer than the first delay of ${show(millis(initialDelay))}`
      yield [[...path, "maxAge"], `${message}, so few deliveries or none are tried again. Lengthen it`]
    }
    const onlyDurable = routes.every((route) => route.pool !== pool || route.durable)
    if (
      onlyDurable &&
      pools[pool]?.fallback !== undefined &&
      routes.findIndex((route) => route.pool === pool) === index
    ) {
      yield [
        ["pools", pool, "fallback"],
        "has no effect, because a durable route delivers only to its own pool. Remove it"
      ]
    }
  }
}

function* shared({ redis, pools = {}, routes }: GatewayConfig): Generator<Finding> {
  if (redis === undefined) return
  const poolsWith = (key: keyof PoolConfig) => Object.keys(pools).filter((name) => pools[name]?.[key] !== undefined)
  const limited = routes.filter((route) => route.rateLimiter !== undefined).map((route) => `route:${labelOf(route)}`)
  const known = {
    rateLimiters: [...poolsWith("rateLimiter"), ...limited],
    circuitBreakers: poolsWith("circuitBreaker")
  }
  let sharesSome = false
  for (const [key, names] of Record.toEntries(known)) {
    const chosen = Predicate.isString(redis) ? true : (redis[key] ?? true)
    if (Predicate.isBoolean(chosen)) sharesSome ||= chosen && names.length > 0
    for (const [index, name] of (Predicate.isBoolean(chosen) ? [] : chosen).entries()) {
      sharesSome = true
      const fix = names.length > 0 ? `Choose from ${names.join(", ")}` : "Remove it"
      if (!names.includes(name)) yield [["redis", key, index], `names nothing that has such a policy. ${fix}`]
    }
  }
  if (!sharesSome) yield [["redis"], "has no effect, because no rate limiter or breaker is shared. Remove it"]
}

/** The warnings for a configuration that has passed its schema. */
export const warningsFor = (config: GatewayConfig): ReadonlyArray<Warning> =>
  [addresses, drain, trust, eachPool, unused, routeLimits, durableRoutes, shared]
    .flatMap((rule) => [...rule(config)])
    .map(([path, message]) => ({ path: SettingsSchema.formatPath(path), message }))
