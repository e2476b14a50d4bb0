/** Keeps the example gateway and its services running. */
import { NodeRuntime } from "@effect/platform-node"
import { Gateway } from "@seawall/gateway"
import { ConfigProvider, Console, Effect } from "effect"
import { startServices } from "./services.ts"

// The breaker must stay open for long enough that a person can type the next command.
const atHumanPace = ConfigProvider.layerAdd(ConfigProvider.fromUnknown({ RECOVERY_TIMEOUT: "20s" }))

const program = Effect.gen(function* () {
  const { urls, config } = yield* Effect.provide(startServices, atHumanPace)
  const { url, adminUrl } = yield* Gateway.make(config).pipe(
    Effect.catchTag("ListenFailed", ({ message }) =>
      Effect.andThen(
        Console.log(`${message} Using free ports instead.`),
        Gateway.make({ ...config, listen: "0", admin: "0" })
      )
    )
  )
  yield* Console.log(`The gateway is on ${url}, from examples/gateway/seawall.yaml. Ctrl-C stops it.

Call the services through it:
  curl -i ${url}/payments/1
  curl -i ${url}/inventory/1
  curl -i ${url}/analytics/1

Make Payments hang. Its calls give 504, and 503 at once after its breaker opens. The others go on as before:
  curl -X POST ${urls.payments}/hang
  curl -sS --parallel --parallel-immediate -o /dev/null -w "%{http_code} " "${url}/payments/[1-6]"
  curl -i ${url}/payments/1
  curl -i ${url}/inventory/1

Look at the pools and the health probes, then let Payments recover. It is tried again once the Retry-After has passed:
  curl ${adminUrl}/api/pools
  curl ${adminUrl}/health/ready
  curl -X POST ${urls.payments}/recover`)
  return yield* Effect.never
})

NodeRuntime.runMain(Effect.scoped(program))
