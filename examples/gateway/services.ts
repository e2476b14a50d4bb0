/** Three small services to put behind the gateway. Payments can be told to hang. */
import { NodeFileSystem, NodeHttpServer } from "@effect/platform-node"
import { ConfigProvider, Effect, FileSystem, Latch, Layer, Random } from "effect"
import { HttpRouter, HttpServer, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"
import { join } from "node:path"

export const names = ["payments", "inventory", "analytics"] as const
export type Name = (typeof names)[number]

export const file = new URL("seawall.yaml", import.meta.url)

/** Serves routes on a free loopback port, and returns its URL. */
export const serve = Effect.fnUntraced(function* (routes: Layer.Layer<never, never, HttpRouter.HttpRouter>) {
  const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
  yield* server.serve(yield* HttpRouter.toHttpEffect(routes))
  return HttpServer.formatAddress(server.address)
})

const answer = (body: object, typicalMillis: number) =>
  Random.nextBetween(0.5, 1.5).pipe(
    Effect.flatMap((factor) => Effect.sleep(factor * typicalMillis)),
    Effect.as(HttpServerResponse.jsonUnsafe(body))
  )

export const control = (change: Effect.Effect<unknown>, text: string) =>
  Effect.as(change, HttpServerResponse.text(text))

export const startServices = Effect.gen(function* () {
  const paymentsWork = yield* Latch.make(true)

  const routes = {
    payments: Layer.mergeAll(
      HttpRouter.add("*", "/payments/*", paymentsWork.whenOpen(answer({ paid: true }, 20))),
      HttpRouter.add("POST", "/receipts/*", paymentsWork.whenOpen(answer({ filed: true }, 20))),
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
  const folder = yield* FileSystem.FileSystem.use((files) => files.makeTempDirectoryScoped()).pipe(
    Effect.provide(NodeFileSystem.layer)
  )
  const variables = {
    PAYMENTS_URL: urls.payments,
    INVENTORY_URL: urls.inventory,
    ANALYTICS_URL: urls.analytics,
    GATEWAY_STORE: join(folder, "seawall.db")
  }

  return {
    urls,
    variables: ConfigProvider.layerAdd(ConfigProvider.fromUnknown(variables), { asPrimary: true }),
    hang: paymentsWork.close,
    recover: paymentsWork.open,
    /** The same three services behind one address, as a single pool needs. */
    serveTogether: serve(Layer.mergeAll(routes.payments, routes.inventory, routes.analytics))
  }
})
