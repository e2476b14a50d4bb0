/** Keeps the example gateway and its services running. */
import { NodeRuntime } from "@effect/platform-node"
import { Gateway } from "@seawall/gateway"
import { ConfigProvider, Console, Effect } from "effect"
import { resolve } from "node:path"
import { file, startServices } from "./services.ts"
import { startVisitors } from "./visitors.ts"

// The breaker must stay open for long enough that a person can type the next command.
const atHumanPace = ConfigProvider.layerAdd(ConfigProvider.fromUnknown({ RECOVERY_TIMEOUT: "20s" }))

/** The store that GATEWAY_STORE names, if any, and what to say of the store. */
const chooseStore = ({ GATEWAY_STORE, INIT_CWD = "." }: NodeJS.ProcessEnv) => {
  if (!GATEWAY_STORE) {
    return {
      note: "Its store is temporary, and is deleted when it stops. To keep one: GATEWAY_STORE=seawall.db npm start"
    }
  }
  // What is not a plain path may hold a password, so it is not printed.
  if (/:\/|[=@]/.test(GATEWAY_STORE)) return { store: GATEWAY_STORE, note: "Its store is the one in GATEWAY_STORE." }
  // npm runs a script in the package's folder, and passes the folder that it was called in as INIT_CWD.
  const store = resolve(INIT_CWD, GATEWAY_STORE)
  return { store, note: `Its store is ${store}` }
}

const program = Effect.gen(function* () {
  const { urls, variables } = yield* startServices
  const { note, ...chosen } = chooseStore(process.env)
  const { url, adminUrl } = yield* Gateway.makeFromFile(file, (config) => ({ ...config, ...chosen })).pipe(
    Effect.catchTag("ListenFailed", ({ message }) =>
      Effect.andThen(
        Console.log(`${message} Using free ports instead.`),
        Gateway.makeFromFile(file, (config) => ({ ...config, ...chosen, listen: "0", admin: "0" }))
      )
    ),
    Effect.provide(variables),
    Effect.provide(atHumanPace)
  )
  const visitors = yield* startVisitors(url)
  yield* Console.log(`The gateway is on ${url}, from examples/gateway/seawall.yaml. Ctrl-C stops it.
Its dashboard is on ${adminUrl}
${note}

Call the services through it:
  curl -i ${url}/payments/1
  curl -i ${url}/inventory/1
  curl -i ${url}/analytics/1

Or send steady traffic, and watch the dashboard:
  curl -X POST ${visitors}/traffic/on
  curl -X POST ${visitors}/traffic/off

Make Payments hang. Its calls give 504, and 503 at once after its breaker opens. The others go on as before:
  curl -X POST ${urls.payments}/hang
  curl -sS --parallel --parallel-immediate -o /dev/null -w "%{http_code} " "${url}/payments/[1-6]"
  curl -i ${url}/payments/1
  curl -i ${url}/inventory/1

A durable route takes a request even so. Its Location gives the status, and in the end Payments' answer:
  curl -i -d 'cents=1250' ${url}/receipts/1

Look at the pools and the health probes, then let Payments recover. It is tried again once the Retry-After has passed:
  curl ${adminUrl}/api/pools
  curl ${adminUrl}/health/ready
  curl -X POST ${urls.payments}/recover`)
  return yield* Effect.never
})

NodeRuntime.runMain(Effect.scoped(program))
