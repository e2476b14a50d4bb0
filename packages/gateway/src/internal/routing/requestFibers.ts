import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type { ServerResponse } from "node:http"
import type { Socket } from "node:net"
import { errorResponses, sendError } from "../http/errorResponse.ts"
import { whenRefused } from "../http/incomingRequest.ts"

/** Runs the effect that answers a request. */
export type RunRequest = (answer: Effect.Effect<void>, response: ServerResponse) => void

/**
 * Gives each request a fiber, which is interrupted if its client leaves or the scope closes. Fibers are kept by
 * connection, because a pipelined request that is still waiting for its turn hears nothing when the client goes.
 */
export const makeRunRequest: Effect.Effect<RunRequest, never, Scope.Scope> = Effect.gen(function* () {
  const fork = Effect.runForkWith(yield* Effect.context<never>())
  const bySocket = new Map<Socket, Set<Fiber.Fiber<void>>>()
  yield* Effect.addFinalizer(() => Fiber.interruptAll([...bySocket.values()].flatMap((fibers) => [...fibers])))

  const fibersOf = (socket: Socket): Set<Fiber.Fiber<void>> => {
    const known = bySocket.get(socket)
    if (known !== undefined) return known
    const fibers = new Set<Fiber.Fiber<void>>()
    bySocket.set(socket, fibers)
    socket.once("close", () => {
      bySocket.delete(socket)
      for (const fiber of fibers) fiber.interruptUnsafe()
    })
    return fibers
  }

  return (answer, response) => {
    const { socket } = response.req
    if (socket.destroyed) return
    const fibers = fibersOf(socket)
    const fiber = fork(answer)
    fibers.add(fiber)
    whenRefused(response.req, () => fiber.interruptUnsafe())
    fiber.addObserver((exit) => {
      fibers.delete(fiber)
      if (Exit.isSuccess(exit)) return
      if (Cause.hasDies(exit.cause)) fork(Effect.logError("The gateway could not handle a request", exit.cause))
      if (!socket.destroyed && !response.writableEnded) sendError(response, errorResponses.internal)
    })
  }
})
