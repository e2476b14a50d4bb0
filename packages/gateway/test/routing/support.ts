import { Gateway } from "@seawall/gateway"
import { Effect, Exit, Scope } from "effect"
import { HttpServerRequest, HttpServerResponse } from "effect/http"
import { networkInterfaces } from "node:os"
import { onTestFinished } from "vitest"
import { rawClient, send } from "../support/index.ts"

export * from "../support/index.ts"

export const hasIpv6 = Object.values(networkInterfaces()).some((all) => all.some(({ address }) => address === "::1"))

/** Runs a scoped effect, whose scope closes when the test ends. */
export const untilFinished = (effect) => {
  const scope = Scope.makeUnsafe()
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  return Effect.runPromise(Scope.provide(effect, scope))
}

/** A gateway that has one service of the test's own, such as a clock or a tracer. */
export const gatewayWith = async (key, service, config) => {
  const making = Gateway.make({ listen: "127.0.0.1:0", drainTimeout: 0, ...config })
  const running = await untilFinished(Effect.provideService(making, key, service))
  return { ...running, send: (path, options) => send(running.url, path, options) }
}

/** A handler that responds with a text. */
export const says = (text) => Effect.succeed(HttpServerResponse.text(text))

/** A handler that responds with what it knows of its request. */
export const mirror = HttpServerRequest.HttpServerRequest.use(({ url, headers, remoteAddress }) =>
  HttpServerResponse.json({ url, headers, client: remoteAddress.value })
)

/** Sends a request line and headers exactly as given, and returns all that comes back. */
export const raw = async (url, ...lines) => {
  const client = rawClient(url, [...lines, "Connection: close", "", ""].join("\r\n"))
  await client.closed
  return client.received()
}

/** Options for a request that a trusted proxy passes on from a client's address. */
export const from = (address, headers = {}) => ({ headers: { "x-forwarded-for": address, ...headers } })

export const behindProxy = { trustedProxies: ["127.0.0.1"] }
