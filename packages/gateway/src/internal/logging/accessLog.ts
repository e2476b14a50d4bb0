/** The access log: one line of JSON for each request, to a standard stream or to a file that may be rotated. */
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { FileHandle } from "node:fs/promises"
import type { Config } from "../../GatewayConfig.ts"
import { standardStream } from "../config/telemetry.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { makeRefCountedFactory, type RefCounted } from "../resource/refCounted.ts"
import { isSameFile, openLog } from "./destination.ts"
import { LineWriter, type LossListener } from "./lineWriter.ts"

const rounded = (millis: number): number => Math.round(millis * 100) / 100

/** A line has no header, query or body, since any of them may hold a secret. The escapes of `printable` are JSON's own. */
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
      cause: context.explanation?.cause,
      causeDetail: context.explanation?.causeDetail,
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
  /** Opens what a setting names, unless that is open already, and returns the step that moves the log there. */
  readonly prepare: (setting: Config["accessLog"]) => Effect.Effect<Effect.Effect<void>, InvalidOptions, Scope.Scope>
}

interface LogOutput {
  readonly writer: LineWriter
  readonly destination: string | 1 | 2
  readonly handle: FileHandle | 1 | 2
}

/** How often a log's path is polled, to see whether the file has been rotated. The timer is real, as the file is. */
const WATCH_MILLIS = 1000

const pause = Effect.callback<void>((resume) => {
  const timer = setTimeout(() => resume(Effect.void), WATCH_MILLIS).unref()
  return Effect.sync(() => clearTimeout(timer))
})

/** Makes an access log, which is off until `prepare` gives it a destination. Closing the scope writes what is left. */
export const makeAccessLog: Effect.Effect<AccessLog, never, Scope.Scope> = Effect.gen(function* () {
  const makeRefCounted = yield* makeRefCountedFactory
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  const lossListener: LossListener = {
    began: (reason) => void fork(Effect.logWarning(`The access log is losing lines: ${reason}.`)),
    ended: (lines) =>
      void fork(Effect.logWarning(`The access log has lost ${lines} ${lines === 1 ? "line" : "lines"}.`))
  }
  let current: RefCounted<LogOutput> | undefined

  const open = Effect.fnUntraced(function* (destination: string | 1 | 2) {
    const handle = typeof destination === "string" ? yield* openLog(destination) : destination
    const writer = yield* LineWriter.make(typeof handle === "number" ? handle : handle.fd, lossListener)
    return { destination, handle, writer }
  })

  /** False once the file has been rotated or removed. */
  const isCurrent = ({ destination, handle }: LogOutput): Effect.Effect<boolean> =>
    typeof handle === "number" ? Effect.succeed(true) : isSameFile(String(destination), handle)

  let warned = false
  const moveTo = (next: RefCounted<LogOutput> | undefined): void => {
    warned = false
    current?.release()
    current = next?.retain()
  }

  const followRotation = Effect.gen(function* () {
    yield* pause
    const watched = current
    if (watched === undefined || (yield* isCurrent(watched.value))) return
    // logrotate makes the new file itself, just after the rename, and objects if one is there already.
    yield* pause
    if (current !== watched) return
    const next = yield* makeRefCounted(open(watched.value.destination))
    if (current === watched) moveTo(next)
  }).pipe(
    Effect.scoped,
    Effect.catch(({ message }) => {
      if (warned) return Effect.void
      warned = true
      return Effect.logWarning(`${message} Lines still go to the file that was there.`)
    })
  )
  yield* Effect.forkScoped(Effect.forever(followRotation))

  return {
    record: (context) => current?.value.writer.write(lineOf(context)),
    prepare: Effect.fnUntraced(function* (setting) {
      const destination = typeof setting === "string" ? (standardStream(setting) ?? setting) : standardStream(setting)
      const kept = current !== undefined && current.value.destination === destination ? current.value : undefined
      if (kept !== undefined && (yield* isCurrent(kept))) return Effect.void
      const next = destination === undefined ? undefined : yield* makeRefCounted(open(destination))
      return Effect.sync(() => moveTo(next))
    })
  }
})
