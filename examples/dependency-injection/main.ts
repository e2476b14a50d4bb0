/** One checkout service, run with three different layers for its policy stack and no change to its code. */
import { NodeRuntime } from "@effect/platform-node"
import { Fallback, Policy } from "@seawall/core"
import { PolicyConfig } from "@seawall/core/config"
import { Console, Context, Effect, Layer, Schema } from "effect"

class CardDeclined extends Schema.TaggedError<CardDeclined>()("CardDeclined", {}) {}
class BankBusy extends Schema.TaggedError<BankBusy>()("BankBusy", {}) {}

/** A bank that is busy for the first three attempts, and declines large sums. */
class Bank extends Context.Service<
  Bank,
  { readonly charge: (cents: number) => Effect.Effect<string, CardDeclined | BankBusy> }
>()("example/Bank") {
  static readonly layerFlaky = Layer.sync(Bank, () => {
    let attempts = 0
    return {
      charge: Effect.fnUntraced(function* (cents) {
        attempts++
        if (cents > 100_000) return yield* new CardDeclined()
        return attempts <= 3 ? yield* new BankBusy() : `paid on attempt ${attempts}`
      })
    }
  })
}

class Payments extends Policy.Service<Payments>()("payments", {
  retry: { maxAttempts: 2, initialDelay: "10 millis" },
  circuitBreaker: { failureThreshold: 5 },
  timeout: "5 seconds",
  // A declined card is the bank working properly: it is not retried, and opens no breaker.
  classifyError: (error) => (error instanceof CardDeclined ? "success" : "failure")
}) {}

/** It needs `Bank` and `Payments`. The only error left in its type is `CardDeclined`. */
const checkout = (cents: number): Effect.Effect<string, CardDeclined, Bank | Payments> =>
  Bank.use((bank) => bank.charge(cents)).pipe(
    Payments.execute,
    Fallback.when(["BankBusy", "CircuitOpen", "TimedOut"], { compute: (error) => `put off after ${error._tag}` })
  )

const shop = Effect.gen(function* () {
  const small = yield* checkout(2500)
  const large = yield* Effect.catchTag(checkout(999_999), "CardDeclined", () => Effect.succeed("declined"))
  const { retry } = yield* (yield* Payments).stats
  return `${small}; large order ${large}; retries: ${retry.retries}`
})

const file = PolicyConfig.layerFile(new URL("resilience.yaml", import.meta.url))

const layers = {
  "as declared": Payments.layer,
  "tuned by resilience.yaml": Layer.provide(Payments.layerConfig, file),
  "switched off for a test": Payments.layerNoop
}

const program = Effect.gen(function* () {
  for (const [label, payments] of Object.entries(layers)) {
    yield* Console.log(`${label}: ${yield* Effect.provide(shop, Layer.merge(payments, Bank.layerFlaky))}`)
  }
})

NodeRuntime.runMain(program)
