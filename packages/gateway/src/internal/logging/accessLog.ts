/** The access log: one line of JSON for each request, to a standard stream or to a file that may be rotated. */
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { constants } from "node:fs"
import { access, type FileHandle, open, stat } from "node:fs/promises"
import { dirname } from "node:path"
import type { Config } from "../../GatewayConfig.ts"
import { standardStream } from "../config/telemetry.ts"
import { invalidOption } from "../config/tlsFiles.ts"
import type { RequestContext } from "../http/requestContext.ts"
import { makeRefCountedFactory, type RefCounted } from "../resource/refCounted.ts"
import { codeOf, LineWriter } from "./lineWriter.ts"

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

const openFailures = new Map<unknown, string>([
  ["ENOENT", "its folder does not exist"],
  ["ENOTDIR", "its folder does not exist"],
  ["EISDIR", "it is a folder"],
  ["EACCES", "this user may not write there"],
  ["EROFS", "the file system is read-only"],
  ["ENXIO", "nothing is reading that pipe"]
])

const cannotOpen = (path: string, code: string): InvalidOptions =>
  invalidOption("accessLog", `cannot be written to ${JSON.stringify(path)}: ${openFailures.get(code) ?? code}`)

// Without O_NONBLOCK, a named pipe that nobody reads would hold up the open, and later the process's exit.
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | (constants.O_NONBLOCK ?? 0)

/** Opens the access log's file until the scope closes. */
const openLog = (path: string): Effect.Effect<FileHandle, InvalidOptions, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.tryPromise({ try: () => open(path, APPEND, 0o640), catch: (error) => cannotOpen(path, codeOf(error)) }),
    (file) => Effect.ignore(Effect.tryPromise(() => file.close()))
  )

/** Fails as `openLog` would, without making the file. */
export const checkLog = (path: string): Effect.Effect<void, InvalidOptions> =>
  Effect.tryPromise({
    async try() {
      const found = await stat(path).catch((error) => (codeOf(error) === "ENOENT" ? undefined : Promise.reject(error)))
      if (found?.isDirectory()) throw { code: "EISDIR" }
      await access(found === undefined ? dirname(path) : path, constants.W_OK)
    },
    catch: (error) => cannotOpen(path, codeOf(error))
  })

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

/** Whether the destination still names the open file, which it does not once that has been rotated or removed. */
const isCurrent = ({ destination, handle }: LogOutput): Effect.Effect<boolean> =>
  Effect.promise(async () => {
    if (typeof handle === "number") return true
    return Promise.all([stat(String(destination), { bigint: true }), handle.stat({ bigint: true })]).then(
      ([named, opened]) => named.dev === opened.dev && named.ino === opened.ino,
      () => false
    )
  })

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
  const onLoss = (report: string): void => void fork(Effect.logWarning(`The access log ${report}.`))
  let current: RefCounted<LogOutput> | undefined

  const openOutput = Effect.fnUntraced(function* (destination: string | 1 | 2) {
    const handle = typeof destination === "string" ? yield* openLog(destination) : destination
    const writer = yield* LineWriter.make(typeof handle === "number" ? handle : handle.fd, onLoss)
    return { destination, handle, writer }
  })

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
    const next = yield* makeRefCounted(openOutput(watched.value.destination))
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
      const next = destination === undefined ? undefined : yield* makeRefCounted(openOutput(destination))
      return Effect.sync(() => moveTo(next))
    })
  }
})
