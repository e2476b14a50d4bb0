import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { column, makeBalancer, picks } from "./support.ts"

it.live("a stall of this process does not eject the target whose call spanned it", () =>
  Effect.gen(function* () {
    const ejection = { latencyFactor: 3, minLatency: 250, minimumCalls: 1, interval: 1 }
    const balancer = yield* makeBalancer("abc", { ejection })
    const stall = Effect.sync(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300))
    const use = (id) => (id === "c" ? Effect.andThen(Effect.sleep(1), stall) : Effect.void)
    yield* picks(balancer, 6, use)
    expect(yield* column(balancer, "ejections")).toEqual([0, 0, 0])
  })
)
