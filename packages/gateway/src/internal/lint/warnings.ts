/** The lint rules for a whole configuration: settings that are valid, but defeat each other or have no effect. */
import { SettingsSchema } from "@seawall/core/config"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import type { Config, PoolConfig, Warning } from "../../GatewayConfig.ts"
import { durableDefaults } from "../config/durable.ts"
import { formatDuration as show, parseAddress, reaches } from "../config/fields.ts"
import { DEFAULT_DRAIN_TIMEOUT } from "../config/gateway.ts"
import { urlOf } from "../config/pool.ts"
import { labelOf } from "../config/route.ts"
import { attemptLimitOf, type Finding, lintPool, lintQueue, millis } from "./pool.ts"

const isOnlyDurable = (pool: string, routes: Config["routes"]): boolean =>
  routes.every((route) => route.pool !== pool || route.durable)

function* eachPool({ pools = {} }: Config): Generator<Finding> {
  for (const [name, pool] of Object.entries(pools)) {
    for (const [path, message] of lintPool(pool)) yield [["pools", name, ...path], message]
  }
}

function* unusedPools({ pools = {}, routes, store }: Config): Generator<Finding> {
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
 * Finds a pool whose requests may outlast the default `drainTimeout`. The default deadline does not count, because it
 * says nothing of how long requests take. Nor does an explicit `drainTimeout`, which a supervisor's limit often forces.
 */
function* drain({ pools = {}, routes, drainTimeout }: Config): Generator<Finding> {
  if (drainTimeout !== undefined) return
  const limit = millis(DEFAULT_DRAIN_TIMEOUT)
  // A durable delivery that a shutdown aborts is sent again, so its pool does not count.
  const [longest] = Object.entries(pools)
    .filter(([name, pool]) => (pool.deadline ?? pool.timeout) !== undefined && !isOnlyDurable(name, routes))
    .map(([name, pool]) => ({ name, time: millis(pool.deadline ?? attemptLimitOf(pool).time) }))
    .toSorted((a, b) => b.time - a.time)
  if (longest === undefined || longest.time <= limit) return
  const message = `is ${show(limit)} by default, and a request to ${SettingsSchema.formatPath(["pools", longest.name])} may take ${show(longest.time)}`
  yield [["drainTimeout"], `${message}, so a shutdown may cut it off. Set it to how long a shutdown may take`]
}

function* loops({ listen, pools = {}, routes }: Config): Generator<Finding> {
  const own = parseAddress(listen)
  for (const [name, { targets }] of Object.entries(pools)) {
    // A route that changes the path may loop back on purpose, to reach another route.
    if (!routes.some((route) => route.pool === name && route.stripPrefix !== true)) continue
    for (const [index, url] of targets.map(urlOf).entries()) {
      const port = url.port || (url.protocol === "https:" ? 443 : 80)
      if (url.pathname === "/" && reaches(parseAddress(`${url.hostname}:${port}`), own)) {
        yield [["pools", name, "targets", index], "is the gateway's own address, so requests would go round in a loop"]
      }
    }
  }
}

function* proxies({ trustedProxies = [] }: Config): Generator<Finding> {
  for (const [index, range] of trustedProxies.entries()) {
    const message = "covers every address, so any client can claim any address and priority. Narrow it"
    if (range.endsWith("/0")) yield [["trustedProxies", index], message]
  }
}

function* routeLimits({ routes }: Config): Generator<Finding> {
  for (const [index, { rateLimiter }] of routes.entries()) {
    if (rateLimiter === undefined) continue
    for (const [path, message] of lintQueue("rateLimiter", rateLimiter)) yield [["routes", index, ...path], message]
  }
}

function* durableRoutes({ pools = {}, routes }: Config): Generator<Finding> {
  for (const [index, { durable, pool = "" }] of routes.entries()) {
    if (!durable) continue
    const path = ["routes", index, "durable"]
    const { maxAge, initialDelay } = Predicate.isBoolean(durable) ? durableDefaults : { ...durableDefaults, ...durable }
    if (millis(initialDelay) >= millis(maxAge)) {
      const message = `is ${show(millis(maxAge))}, no longer than the first delay of ${show(millis(initialDelay))}`
      yield [[...path, "maxAge"], `${message}, so few deliveries or none are tried again. Lengthen it`]
    }
    const isFirstRoute = routes.findIndex((route) => route.pool === pool) === index
    if (isFirstRoute && isOnlyDurable(pool, routes) && pools[pool]?.fallback !== undefined) {
      const message = "has no effect, because a durable route delivers only to its own pool. Remove it"
      yield [["pools", pool, "fallback"], message]
    }
  }
}

function* sharing({ redis, pools = {}, routes }: Config): Generator<Finding> {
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
export const warningsFor = (config: Config): ReadonlyArray<Warning> =>
  [loops, drain, proxies, eachPool, unusedPools, routeLimits, durableRoutes, sharing]
    .flatMap((rule) => [...rule(config)])
    .map(([path, message]) => ({ path: SettingsSchema.formatPath(path), message }))
