/** Turns the events of the gateway and its pools into messages for operators. None quotes a client's request. */
import type { Health } from "@seawall/core"
import * as Duration from "effect/Duration"
import type { DurableEvent } from "../durable/types.ts"
import type { CloseReason } from "../http/downstream.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { describeCause } from "../pool/failures.ts"
import type { PoolEvent } from "../pool/pool.ts"
import { describeChanges, describeWarnings } from "../reload/describe.ts"
import type { GatewayEvent } from "../reload/reloader.ts"
import type { EventInput } from "./eventLog.ts"
import type { BreakerState } from "./schemas.ts"

/** Changes of state, which are rare and must not be lost. */
export const stateChangeTags = [
  "CircuitStateChanged",
  "TargetHealthChanged",
  "TargetEjected",
  "TargetReturned"
] as const

/** Events that every request may cause while a pool is failing. Rejections come from the request metrics instead. */
export const perRequestTags = [
  "TargetFailed",
  "RetryScheduled",
  "RetryGaveUp",
  "HedgeStarted",
  "HedgeDenied",
  "TimedOut",
  "LimitChanged",
  "RateLimiterPaused",
  "FaultInjected",
  "LatencyInjected"
] as const

type RecordedEvent = Extract<PoolEvent, { readonly _tag: (typeof stateChangeTags | typeof perRequestTags)[number] }>

type Description = readonly [level: EventInput["level"], message: string, subject?: string]

const breakerDescriptions: Readonly<Record<BreakerState, Description>> = {
  closed: ["info", "The circuit breaker closed."],
  open: ["error", "The circuit breaker opened."],
  halfOpen: ["info", "The circuit breaker is letting probes through."],
  forcedOpen: ["warning", "The circuit breaker is forced open."],
  forcedClosed: ["warning", "The circuit breaker is forced closed."]
}

const giveUpReasons: Readonly<Record<Extract<PoolEvent, { _tag: "RetryGaveUp" }>["reason"], string>> = {
  maxAttempts: "maxAttempts was reached",
  schedule: "the schedule ended",
  maxRetryAfter: "the upstream's Retry-After was too long",
  deadline: "the deadline left no time",
  budget: "the retry budget is spent"
}

const healthLevels: Readonly<Record<Health.Status, EventInput["level"]>> = {
  healthy: "info",
  degraded: "warning",
  unhealthy: "error"
}

const describeHealth = (name: string, { status, reason }: Health.State): Description => [
  healthLevels[status],
  `${name} is ${status}.${reason === undefined ? "" : ` ${reason}`}`,
  `${status} ${name}`
]

const inWholeMillis = (duration: Duration.Duration): string =>
  Duration.format(Duration.millis(Math.round(Duration.toMillis(duration))))

const describe = (event: RecordedEvent): Description => {
  switch (event._tag) {
    case "CircuitStateChanged": {
      if (event.byQuorum) return ["error", "The circuit breaker opened, because other gateways' have.", "byQuorum"]
      const [level, message] = breakerDescriptions[event.to]
      return [level, message, event.to]
    }
    case "TargetHealthChanged":
      return describeHealth(event.target, event.to)
    case "TargetEjected": {
      const why = event.reason === "failures" ? "it kept failing" : "it is much slower than the others"
      const message = `${event.target} was ejected for ${inWholeMillis(event.duration)}, because ${why}.`
      return ["error", message, event.target]
    }
    case "TargetReturned":
      return ["info", `${event.target} is back from its ejection.`, event.target]
    case "TargetFailed": {
      const { target, cause, causeDetail } = event
      return ["warning", `An attempt on ${target} failed: ${describeCause(cause, causeDetail)}.`, `${cause} ${target}`]
    }
    case "RetryScheduled":
      return ["info", "A failed attempt is being retried."]
    case "RetryGaveUp":
      return ["warning", `Retries ended, because ${giveUpReasons[event.reason]}.`, event.reason]
    case "HedgeStarted":
      return ["info", "A slow attempt was hedged."]
    case "HedgeDenied":
      return ["warning", "A hedge was not sent, because the retry budget is spent."]
    case "TimedOut":
      return ["warning", "An attempt timed out."]
    case "LimitChanged":
      return ["info", `The adaptive limit went from ${event.from} to ${event.to}.`]
    case "RateLimiterPaused":
      return ["warning", `The rate limiter paused for ${inWholeMillis(event.duration)}, as the upstream asked.`]
    case "FaultInjected":
      return ["warning", "Chaos failed an attempt."]
    case "LatencyInjected":
      return ["warning", `Chaos delayed an attempt by ${inWholeMillis(event.delay)}.`]
  }
}

export const fromPool = (event: RecordedEvent): EventInput => {
  const [level, message, subject = ""] = describe(event)
  return { type: event._tag, level, pool: event.policy, message, subject }
}

export const fromHealth = (event: Extract<Health.Event, { readonly _tag: "HealthChanged" }>): EventInput => {
  const [level, message, subject] = describeHealth(event.component, event.to)
  return { type: event._tag, level, pool: null, message, subject }
}

const aRequestTo = (route: string | undefined): string => (route === undefined ? "A request" : `A request to ${route}`)

export const fromLocalError = (context: RequestContext, rejected: boolean): EventInput => {
  const { route, pool = null, status, code, cause = "" } = context
  // For any other code, the cause adds nothing.
  const why = code === "UpstreamFailed" ? `${code}: ${cause}` : code
  const message = `${aRequestTo(route)} ${rejected ? "was refused" : "failed"} with ${status} ${why}.`
  const [type, level] = rejected ? (["Refused", "warning"] as const) : (["RequestFailed", "error"] as const)
  return { type, level, pool, message, subject: message }
}

const abortLevels = { client: "info", gateway: "warning", upstream: "error" } as const

export const fromAbort = ({ route, pool }: RequestContext, { by, cause }: CloseReason): EventInput => {
  const message = `${aRequestTo(route)} was cut off by the ${by}: ${cause}.`
  return { type: "CutOff", level: abortLevels[by], pool: pool ?? null, message, subject: message }
}

export const fromGateway = (event: GatewayEvent): EventInput => {
  const base = { type: event._tag, pool: null }
  switch (event._tag) {
    case "Reloaded": {
      const warnings = describeWarnings(event.report)
      const level = warnings.length > 0 ? "warning" : "info"
      const message = ["The configuration was reloaded.", ...describeChanges(event.report), ...warnings].join(" ")
      return { ...base, level, message, subject: message }
    }
    case "ReloadFailed": {
      const message = `A reload was refused, and the old settings stay. ${event.message}`
      return { ...base, level: "error", message, subject: message }
    }
    case "Draining":
      return { ...base, level: "warning", message: "The gateway is shutting down." }
  }
}

export const fromDurable = ({ _tag: type, message, pool }: DurableEvent): EventInput => ({
  type,
  level: type === "BacklogFull" ? "warning" : "error",
  pool: pool ?? null,
  message,
  subject: ""
})
