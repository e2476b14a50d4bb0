/** Three small services to put behind the gateway. Payments can be told to hang. */
import { NodeHttpServer } from "@effect/platform-node"
import { Gateway } from "@seawall/gateway"
import { ConfigProvider, Effect, Latch, Layer } from "effect"
import { HttpRouter, HttpServer, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"

export const names = ["payments", "inventory", "analytics"] as const
export type Name = (typeof names)[number]

/** Serves routes on a free loopback port, and gives its URL. */
const serve = Effect.fnUntraced(function* (routes: Layer.Layer<never, never, HttpRouter.HttpRouter>) {
  const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
  yield* server.serve(yield* HttpRouter.toHttpEffect(routes))
  return HttpServer.formatAddress(server.address)
})

export const startServices = Effect.gen(function* () {
  const paymentsWork = yield* Latch.make(true)
  const answer = (body: object, millis: number) => Effect.as(Effect.sleep(millis), HttpServerResponse.jsonUnsafe(body))
  const control = (change: Effect.Effect<unknown>, text: string) => Effect.as(change, HttpServerResponse.text(text))

  const routes = {
    payments: Layer.mergeAll(
      HttpRouter.add("*", "/payments/*", paymentsWork.whenOpen(answer({ paid: true }, 20))),
      HttpRouter.add("POST", "/hang", control(paymentsWork.close, "Payments now hangs.\n")),
      HttpRouter.add("POST", "/recover", control(paymentsWork.open, "Payments answers again.\n"))
    ),
    inventory: HttpRouter.add("*", "/inventory/*", answer({ inStock: 42 }, 5)),
    analytics: HttpRouter.add("*", "/analytics/*", answer({ recorded: true }, 10))
  }
  const urls = yield* Effect.all({
    payments: serve(routes.payments),
    inventory: serve(routes.inventory),
    analytics: serve(routes.analytics)
  })

  // The file takes the services' addresses from variables, so that they can be on any free port.
  const variables = { PAYMENTS_URL: urls.payments, INVENTORY_URL: urls.inventory, ANALYTICS_URL: urls.analytics }
  const config = yield* Gateway.load(new URL("seawall.yaml", import.meta.url)).pipe(
    Effect.provide(ConfigProvider.layerAdd(ConfigProvider.fromUnknown(variables), { asPrimary: true }))
  )

  return {
    urls,
    config,
    hang: paymentsWork.close,
    recover: paymentsWork.open,
    /** The same three services behind one address, as a single pool needs. */
    serveTogether: serve(Layer.mergeAll(routes.payments, routes.inventory, routes.analytics))
  }
})
