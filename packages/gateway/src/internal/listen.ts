import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { RequestListener, Server } from "node:http"
import { formatAddress, parseAddress } from "./config/address.ts"
import { makeServer } from "./server.ts"

/** The gateway could not listen on one of its addresses. */
export class ListenFailed extends Schema.TaggedError<ListenFailed>("seawall/ListenFailed")("ListenFailed", {
  address: Schema.String,
  /** The system's code for the cause, such as `EADDRINUSE`. */
  code: Schema.String,
  message: Schema.String
}) {}

const causes: Readonly<Record<string, string>> = {
  EADDRINUSE: "the port is in use. Stop the program that has it, or choose another",
  EACCES: "this user may not use that port. Choose one above 1023",
  EADDRNOTAVAIL: "this machine has no such address",
  ENOTFOUND: "that host name is not known"
}

const bind = (server: Server, address: string): Effect.Effect<void, ListenFailed> =>
  Effect.callback((resume) => {
    // This stays attached, because an error that comes later, such as running out of descriptors, must not be fatal.
    server.on("error", (error: NodeJS.ErrnoException) => {
      const { code = "UNKNOWN" } = error
      const message = `Cannot listen on ${address}: ${causes[code] ?? error.message}.`
      resume(Effect.fail(new ListenFailed({ address, code, message })))
    })
    server.listen({ ...parseAddress(address), backlog: 4096 }, () => resume(Effect.void))
  })

/** Serves HTTP until the scope closes, and gives the URL at which it does. */
export const listen = Effect.fnUntraced(function* (
  address: string,
  drainMillis: number,
  listener: RequestListener
): Effect.fn.Return<string, ListenFailed, Scope.Scope> {
  const { server, drain } = makeServer(listener)
  yield* Effect.acquireRelease(bind(server, address), () =>
    Effect.callback<void>((resume) => drain(drainMillis, () => resume(Effect.void)))
  )
  const bound = server.address()
  return bound === null || Predicate.isString(bound)
    ? address
    : `http://${formatAddress({ host: bound.address, port: bound.port })}`
})
