/** A listener as a scoped resource: binding, reloads of its certificate and limits, and the drain. */
import type { InvalidOptions } from "@seawall/core"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import type { Server } from "node:net"
import { ListenFailed } from "../../Errors.ts"
import type { LimitsConfig, TlsConfig } from "../../GatewayConfig.ts"
import { formatAddress, parseAddress } from "../config/address.ts"
import { type Limits, type ListenerConfig, resolveLimits } from "../config/listener.ts"
import { type Identity, invalidOption, readListenerTls } from "../config/tlsFiles.ts"
import type { Downstream } from "../http/downstream.ts"
import { internalError } from "../http/errorResponse.ts"
import { logShortage, warnOfDescriptorLimit } from "../system/exhaustion.ts"
import { IoTimers } from "../system/timers.ts"
import { type ListenerStats, makeServer, type ServerHooks } from "./server.ts"

const causes: Readonly<Record<string, string>> = {
  EADDRINUSE: "the port is in use. Stop the program that has it, or choose another",
  EACCES: "this user may not use that port. Choose one above 1023",
  EADDRNOTAVAIL: "this machine has no such address",
  EAFNOSUPPORT: "this machine has no IPv6",
  ENOTFOUND: "that host name is not known"
}

const bind = (server: Server, address: string): Effect.Effect<void, ListenFailed> =>
  Effect.callback((resume) => {
    // This listener stays attached, because a later error, such as running out of descriptors, must not be fatal.
    server.on("error", (error: NodeJS.ErrnoException) => {
      const { code = "UNKNOWN" } = error
      const message = `Cannot listen on ${address}: ${causes[code] ?? error.message}.`
      resume(Effect.fail(new ListenFailed({ address, code, message })))
    })
    server.listen({ ...parseAddress(address), backlog: 4096 }, () => resume(Effect.void))
  })

export interface ListenOptions extends ListenerConfig {
  readonly address: string
  /** How long requests in flight get when the scope closes. It is read at that moment. */
  readonly drainMillis: () => number
  /** Called with each request that the listener rejects itself, before it does. */
  readonly observe?: ((downstream: Downstream) => void) | undefined
  /** Lets this listener take the descriptors that others leave in reserve, so that it responds when they cannot. */
  readonly usesReserve?: boolean | undefined
}

export interface Listening {
  readonly url: string
  /** Reads the certificate again and applies the limits. If it fails, nothing has changed. */
  readonly update: (tls: TlsConfig | undefined, limits: LimitsConfig | undefined) => Effect.Effect<void, InvalidOptions>
  readonly stats: () => ListenerStats
  /** Makes every later response say `Connection: close`, so that clients have left by the time the listener closes. */
  readonly endKeepAlive: () => void
}

/** Serves HTTP or HTTPS until the scope closes. */
export const listen = Effect.fnUntraced(function* (
  options: ListenOptions,
  serve: (downstream: Downstream) => void
): Effect.fn.Return<Listening, ListenFailed | InvalidOptions, Scope.Scope> {
  const { address, drainMillis, observe = constVoid, usesReserve = false } = options
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  const onRequest: ServerHooks["onRequest"] = (downstream, error) => {
    try {
      if (error === undefined) return serve(downstream)
      observe(downstream)
      downstream.reject(error)
    } catch (defect) {
      fork(Effect.logError("The gateway could not handle a request", Cause.die(defect)))
      downstream.reject(internalError)
    }
  }
  const hooks = { onRequest, onShortage: usesReserve ? undefined : () => void fork(logShortage("EMFILE")) }
  const timers = yield* IoTimers
  const { server, configure, stats, endKeepAlive, drain } = makeServer(hooks, resolveLimits(options.limits), timers)
  const apply = (identity: Identity | undefined, limits: Limits): Effect.Effect<void> => {
    configure(identity, limits)
    return usesReserve ? Effect.void : warnOfDescriptorLimit(limits.maxConnections)
  }
  const update: Listening["update"] = (tls, limits) =>
    (tls === undefined) === (options.tls === undefined)
      ? Effect.flatMap(readListenerTls(tls), (identity) => apply(identity, resolveLimits(limits)))
      : Effect.fail(invalidOption("tls", `cannot be ${tls === undefined ? "removed" : "added"} without a restart`))

  yield* update(options.tls, options.limits)
  yield* Effect.acquireRelease(bind(server, address), () =>
    Effect.callback<void>((resume) => drain(drainMillis(), () => resume(Effect.void)))
  )
  const bound = server.address()
  const authority =
    bound === null || Predicate.isString(bound) ? address : formatAddress({ host: bound.address, port: bound.port })
  return { url: `${options.tls === undefined ? "http" : "https"}://${authority}`, update, stats, endKeepAlive }
})
