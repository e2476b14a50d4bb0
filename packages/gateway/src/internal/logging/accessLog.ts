import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { FileHandle } from "node:fs/promises"
import type { Config } from "../../GatewayConfig.ts"
import { standardStream } from "../config/telemetry.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { makeRefCountedFactory, type RefCounted } from "../resource/refCounted.ts"
import { leadsTo, openLog } from "./destination.ts"
import { LineWriter, type Losses } from "./lineWriter.ts"

const rounded = (millis: number): number => Math.round(millis * 100) / 100

/** It has no header, query or body, since any of them may hold a secret. The escapes of `printable` are JSON's own. */
const lineOf = (context: RequestContext): string =>
  SettingsSchema.printable(
    JSON.stringify({
      time: new Date(context.startedAt).toISOString(),
      requestId: context.requestId,
      traceId: context.traceId,
      client: context.client,
      method: context.method,
      host: context.host,
      path: context.path,
      status: context.status,
      code: context.code,
      cause: context.cause ?? context.closeReason?.cause,
      causeDetail: context.cause === undefined ? context.closeReason?.causeDetail : context.causeDetail,
      route: context.route,
      pool: context.pool,
      target: context.target,
      attempts: context.attempts,
      cache: context.cache,
      headersMillis: rounded(context.headersMillis),
      totalMillis: rounded(context.totalMillis),
      bytesIn: context.bytesIn,
      bytesOut: context.bytesOut,
      cutOff: context.aborted,
      endedBy: context.closeReason?.by
    })
  )

export interface AccessLog {
  readonly record: (context: RequestContext) => void
  /** Opens what a setting names, unless that is open already, and gives the step that moves the log there. */
  readonly prepare: (setting: Config["accessLog"]) => Effect.Effect<Effect.Effect<void>, InvalidOptions, Scope.Scope>
}

interface Output {
  readonly writer: LineWriter
  readonly place: string | 1 | 2
  readonly to: FileHandle | 1 | 2
}

/** How often a log's path is looked at, to see whether the file has been rotated. The timer is real, as the file is. */
const WATCH_MILLIS = 1000

const pause = Effect.callback<void>((resume) => {
  const timer = setTimeout(() => resume(Effect.void), WATCH_MILLIS).unref()
  return Effect.sync(() => clearTimeout(timer))
})

/** Makes an access log that is off. It follows its file's rotations. Closing the scope writes what is left. */
export const makeAccessLog: Effect.Effect<AccessLog, never, Scope.Scope> = Effect.gen(function* () {
  const makePart = yield* makeRefCountedFactory
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  const losses: Losses = {
    began: (reason) => void fork(Effect.logWarning(`The access log is losing lines: ${reason}.`)),
    ended: (lines) =>
      void fork(Effect.logWarning(`The access log has lost ${lines} ${lines === 1 ? "line" : "lines"}.`))
  }
  let current: RefCounted<Output> | undefined

  const open = Effect.fnUntraced(function* (place: string | 1 | 2) {
    const to = typeof place === "string" ? yield* openLog(place) : place
    return { place, to, writer: yield* LineWriter.make(typeof to === "number" ? to : to.fd, losses) }
  })

  const isAt = (place: string | 1 | 2, to: Output["to"] | undefined): Effect.Effect<boolean> =>
    typeof place === "string" && typeof to === "object" ? leadsTo(place, to) : Effect.succeed(place === to)

  let complained = false
  const moveTo = (next: RefCounted<Output> | undefined): void => {
    complained = false
    current?.release()
    current = next?.retain()
  }

  const follow = Effect.gen(function* () {
    yield* pause
    const watched = current
    if (watched === undefined || (yield* isAt(watched.value.place, watched.value.to))) return
    // logrotate makes the new file itself, just after the rename, and objects if one is there already.
    yield* pause
    if (current !== watched) return
    const next = yield* makePart(open(watched.value.place))
    if (current === watched) moveTo(next)
  }).pipe(
    Effect.scoped,
    Effect.catch(({ message }) => {
      if (complained) return Effect.void
      complained = true
      return Effect.logWarning(`${message} Lines still go to the file that was there.`)
    })
  )
  yield* Effect.forkScoped(Effect.forever(follow))

  return {
    record: (context) => current?.value.writer.write(lineOf(context)),
    prepare: Effect.fnUntraced(function* (setting) {
      const place = typeof setting === "string" ? (standardStream(setting) ?? setting) : standardStream(setting)
      const isOpen = place !== undefined && place === current?.value.place && (yield* isAt(place, current.value.to))
      if (isOpen) return Effect.void
      const next = place === undefined ? undefined : yield* makePart(open(place))
      return Effect.sync(() => moveTo(next))
    })
  }
})
