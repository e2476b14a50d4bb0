/** Puts what happens to the gateway and its pools into words. None has text from a client's request. */
import type { Health } from "@seawall/core"
import * as Duration from "effect/Duration"
import { memoize } from "effect/Function"
import type { DurableEvent } from "../durable/types.ts"
import { describeCause } from "../pool/failures.ts"
import type { PoolEvent } from "../pool/pool.ts"
import { describeChanges, describeWarnings } from "../reload/describe.ts"
import type { GatewayEvent } from "../reload/reloader.ts"
import type { Notice } from "./eventLog.ts"
import type { CutOffs, LocalResponses } from "./requestMetrics.ts"
import type { BreakerState } from "./schemas.ts"

/** Changes of state, which are rare and must not be lost. */
export const changeTags = ["CircuitStateChanged", "TargetHealthChanged", "TargetEjected", "TargetReturned"] as const

/** What may happen to every request while a pool is in trouble. Refusals are not here, since visits tell of them. */
export const troubleTags = [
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

export type NotedEvent = Extract<PoolEvent, { readonly _tag: (typeof changeTags | typeof troubleTags)[number] }>

type Words = readonly [level: Notice["level"], message: string, subject?: string]

const breakerWords: Readonly<Record<BreakerState, Words>> = {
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

const healthLevels: Readonly<Record<Health.Status, Notice["level"]>> = {
  healthy: "info",
  degraded: "warning",
  unhealthy: "error"
}

const healthWords = (name: string, { status, reason }: Health.State): Words => [
  healthLevels[status],
  `${name} is ${status}.${reason === undefined ? "" : ` ${reason}`}`,
  `${status} ${name}`
]

const length = (duration: Duration.Duration): string =>
  Duration.format(Duration.millis(Math.round(Duration.toMillis(duration))))

const wordsFor = (event: NotedEvent): Words => {
  switch (event._tag) {
    case "CircuitStateChanged": {
      if (event.byQuorum) return ["error", "The circuit breaker opened, because other gateways' have.", "byQuorum"]
      const [level, message] = breakerWords[event.to]
      return [level, message, event.to]
    }
    case "TargetHealthChanged":
      return healthWords(event.target, event.to)
    case "TargetEjected": {
      const why = event.reason === "failures" ? "it kept failing" : "it is much slower than the others"
      return ["error", `${event.target} was ejected for ${length(event.duration)}, because ${why}.`, event.target]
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
      return ["warning", `The rate limiter paused for ${length(event.duration)}, as the upstream asked.`]
    case "FaultInjected":
      return ["warning", "Chaos failed an attempt."]
    case "LatencyInjected":
      return ["warning", `Chaos delayed an attempt by ${length(event.delay)}.`]
  }
}

export const ofPool = (event: NotedEvent): Notice => {
  const [level, message, subject = ""] = wordsFor(event)
  return { type: event._tag, level, pool: event.policy, message, subject }
}

export const ofHealth = (event: Extract<Health.Event, { readonly _tag: "HealthChanged" }>): Notice => {
  const [level, message, subject] = healthWords(event.component, event.to)
  return { type: event._tag, level, pool: null, message, subject }
}

const aRequestTo = (route: string | undefined): string => (route === undefined ? "A request" : `A request to ${route}`)

/** Under overload this runs for every request, so the words are made once. */
export const ofOwnAnswers: (answers: LocalResponses) => Notice = memoize(
  ({ route, pool, status, code, cause, ending }: LocalResponses): Notice => {
    const refused = ending === "refusal"
    // Any other code says all that its cause would.
    const why = code === "UpstreamFailed" ? `${code}: ${cause}` : code
    const message = `${aRequestTo(route)} ${refused ? "was refused" : "failed"} with ${status} ${why}.`
    return {
      type: refused ? "Refused" : "RequestFailed",
      level: refused ? "warning" : "error",
      pool: pool ?? null,
      message,
      subject: message
    }
  }
)

const cutOffLevels = { client: "info", gateway: "warning", upstream: "error" } as const

export const ofCutOffs: (cutOffs: CutOffs) => Notice = memoize(({ route, pool, by, cause }: CutOffs): Notice => {
  const message = `${aRequestTo(route)} was cut off by the ${by}: ${cause}.`
  return { type: "CutOff", level: cutOffLevels[by], pool: pool ?? null, message, subject: message }
})

export const ofGateway = (event: GatewayEvent): Notice => {
  const whole = { type: event._tag, pool: null }
  switch (event._tag) {
    case "Reloaded": {
      const warnings = describeWarnings(event.report)
      const level = warnings.length > 0 ? "warning" : "info"
      const message = ["The configuration was reloaded.", ...describeChanges(event.report), ...warnings].join(" ")
      return { ...whole, level, message, subject: message }
    }
    case "ReloadFailed": {
      const message = `A reload was refused, and the old settings stay. ${event.message}`
      return { ...whole, level: "error", message, subject: message }
    }
    case "Draining":
      return { ...whole, level: "warning", message: "The gateway is shutting down." }
  }
}

export const ofDurable = ({ _tag: type, message, pool }: DurableEvent): Notice => ({
  type,
  level: type === "BacklogFull" ? "warning" : "error",
  pool: pool ?? null,
  message,
  subject: ""
})
