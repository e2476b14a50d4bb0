import { Gateway } from "@seawall/gateway"
import { ConfigProvider, Effect, Exit, Logger, Scope } from "effect"
import { onTestFinished } from "vitest"
import { loggingTo, send, upstream } from "../support/index.ts"

export const TRACE = "a".repeat(32)
export const CALLER = "b".repeat(16)

export const traceparent = (flags) => `00-${TRACE}-${CALLER}-${flags}`

const valuesOf = (attributes) => Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]))

/** A gateway with a pool at `/api`, these environment variables, and an OTLP receiver of its own. */
export const exporting = async ({ env = {}, tracing, handle, pool, ...config } = {}) => {
  const [collector, service] = [await upstream(), await upstream(handle)]
  const logs = []
  const scope = Scope.makeUnsafe()
  const close = () => Effect.runPromise(Scope.close(scope, Exit.void))
  onTestFinished(close)
  const { url } = await Gateway.make({
    listen: "127.0.0.1:0",
    drainTimeout: 0,
    tracing: { url: collector.url, encoding: "json", ...tracing },
    pools: { main: { targets: [service.url], ...pool } },
    routes: [{ path: "/api", pool: "main" }],
    ...config
  }).pipe(
    Effect.provideService(Logger.CurrentLoggers, loggingTo(logs)),
    Effect.provideService(ConfigProvider.ConfigProvider, ConfigProvider.fromEnv({ env })),
    Scope.provide(scope),
    Effect.runPromise
  )
  return {
    url,
    logs,
    service,
    send: (path, options) => send(url, path, options),
    /** Closes the gateway, and returns every span that the receiver got. */
    async spans() {
      await close()
      return collector.seen
        .flatMap(({ body }) => JSON.parse(body).resourceSpans)
        .flatMap(({ resource, scopeSpans }) =>
          scopeSpans[0].spans.map((span) => ({
            ...span,
            attributes: valuesOf(span.attributes),
            resource: valuesOf(resource.attributes)
          }))
        )
    }
  }
}
