/** Orders calls Pricing, which calls Stock, over real HTTP. One deadline shrinks at each hop, and cancels the deepest. */
import { NodeHttpServer, NodeRuntime } from "@effect/platform-node"
import { Deadline, Policy } from "@seawall/core"
import { PolicyClient, PolicyMiddleware } from "@seawall/core/http"
import { Console, Deferred, Duration, Effect } from "effect"
import { FetchHttpClient, HttpClient, HttpServer, HttpServerRequest, HttpServerResponse } from "effect/http"
import { createServer } from "node:http"

/** Starts a service that says how much time it was given, works for 100 ms, and then does `rest` with the path. */
const service = Effect.fnUntraced(function* <E>(name: string, rest: (path: string) => Effect.Effect<string, E>) {
  const handler = Effect.gen(function* () {
    const { url } = yield* HttpServerRequest.HttpServerRequest
    yield* Console.log(`  ${name} has ${Math.round(Duration.toMillis(yield* Deadline.remaining))} ms`)
    yield* Effect.sleep("100 millis")
    return HttpServerResponse.text(yield* rest(url))
  })
  const policy = yield* Policy.make({ name, bulkhead: { maxConcurrent: 100 } })
  const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
  // The middleware reads the caller's deadline from the request, and stops the handler when it passes.
  yield* server.serve(Effect.interruptible(PolicyMiddleware.make({ policy })(handler)))
  return HttpServer.formatAddress(server.address)
})

/** A way to call a service. The client writes whatever is left of the deadline on each request. */
const clientOf = Effect.fnUntraced(function* (name: string, url: string) {
  const policy = yield* Policy.make({ name: `to ${name}`, retry: { maxAttempts: 2 }, circuitBreaker: {} })
  const client = (yield* HttpClient.HttpClient).pipe(PolicyClient.wrap(policy), HttpClient.filterStatusOk)
  return (path: string) => Effect.flatMap(client.get(url + path), (response) => response.text)
})

const program = Effect.gen(function* () {
  const cancelled = yield* Deferred.make<void>()
  const slowQuery = Effect.onInterrupt(Effect.never, () => Deferred.succeed(cancelled, undefined))

  const stock = yield* service("stock", (path) => (path === "/slow" ? slowQuery : Effect.succeed("3 in stock")))
  const pricing = yield* service("pricing", yield* clientOf("stock", stock))
  const orders = yield* service("orders", yield* clientOf("pricing", pricing))
  const order = yield* clientOf("orders", orders)

  yield* Console.log("An order with 10 seconds to spare:")
  yield* Console.log(`  the answer is: ${yield* Deadline.within(order("/quick"), "10 seconds")}`)

  yield* Console.log("An order with 3 seconds, whose query in Stock never ends:")
  const error = yield* Effect.flip(Deadline.within(order("/slow"), "3 seconds"))
  yield* Console.log(`  the caller gets ${error._tag}`)
  yield* Deferred.await(cancelled)
  yield* Console.log("  the query in Stock was cancelled")
})

NodeRuntime.runMain(program.pipe(Effect.scoped, Effect.provide(FetchHttpClient.layer)))
