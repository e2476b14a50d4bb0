/** Steady traffic through the gateway, which can be switched on and off. */
import { Effect, Latch, Layer, Random } from "effect"
import { HttpRouter } from "effect/http"
import { control, serve } from "./services.ts"

const kinds = [
  { method: "GET", path: "payments", perSecond: 20 },
  { method: "GET", path: "inventory", perSecond: 45 },
  { method: "GET", path: "analytics", perSecond: 30 },
  { method: "POST", path: "receipts", perSecond: 0.5 }
]

/** Gives the URL of the switch. The traffic starts off. */
export const startVisitors = Effect.fnUntraced(function* (gateway: string) {
  const on = yield* Latch.make(false)
  for (const { method, path, perSecond } of kinds) {
    let visits = 0
    const visit = Effect.tryPromise(async (signal) =>
      (await fetch(`${gateway}/${path}/${++visits}`, { method, signal })).arrayBuffer()
    )
    const pause = Effect.flatMap(Random.nextBetween(0, 2000 / perSecond), Effect.sleep)
    yield* Effect.forkScoped(Effect.forever(Effect.andThen(on.whenOpen(Effect.forkChild(Effect.ignore(visit))), pause)))
  }
  return yield* serve(
    Layer.merge(
      HttpRouter.add("POST", "/traffic/on", control(on.open, "Traffic is on.\n")),
      HttpRouter.add("POST", "/traffic/off", control(on.close, "Traffic is off.\n"))
    )
  )
})
