// Releases share these fields during a rolling deploy. Never change what is written here: add a version instead.
import { expect, it } from "@effect/vitest"
import { Policy, RateLimiter } from "@seawall/core"
import { Effect } from "effect"
import { start } from "../support/index.ts"
import { describeWith, EPOCH, virtualWorld } from "./support.ts"

const KEY = "seawall:v1:rate:api"
const at = `${EPOCH} ${EPOCH}`

/** Three calls have been admitted, and one has started. The fields with no prefix are as 0.1 writes and reads them. */
const limits = [
  [{ refillRate: 2 }, { tokenBucket: `10 2 1 ${at} 0 0`, "admitted:tokenBucket": `10 2 3 ${at} 0 0` }],
  [
    { window: 5000, strategy: "fixedWindow" },
    { fixedWindow: `10 5000 1 ${at} 0 0`, "admitted:fixedWindow": `10 5000 3 ${at} 0 0` }
  ],
  [
    { window: 5000 },
    {
      slidingWindow: `10 5000 1 ${at} 0 1`,
      "log:0": `${at} 1`,
      "admitted:slidingWindow": `10 5000 3 ${at} 0 1`,
      "admitted:log:0": `${at} 3`
    }
  ]
]

describeWith("redis-server", "the count of admissions that is kept in Redis once a call has queued", (program) => {
  const setUp = Effect.fnUntraced(function* (settings, calls) {
    const world = yield* virtualWorld(program)
    const { make } = yield* world.node()
    const bulkhead = { maxConcurrent: 1, maxQueue: 100 }
    const stack = yield* make(Policy.make({ name: "api", rateLimiter: { capacity: 10, ...settings }, bulkhead }))
    yield* Effect.replicateEffect(start(stack.execute(Effect.never)), calls)
    yield* world.quiet
    return { ...world, make }
  })

  it.effect.each(limits)("is written and read for a limit of %o", ([settings, fields]) =>
    Effect.gen(function* () {
      const { command, make } = yield* setUp(settings, 3)
      expect({ ...(yield* command("HGETALL", KEY)) }).toEqual(fields)
      yield* command("HSET", "seawall:v1:rate:old", ...Object.entries(fields).flat())
      expect(yield* (yield* make(RateLimiter.make({ name: "old", capacity: 10, ...settings }))).available).toBe(7)
    })
  )

  it.effect("has its own node queue", () =>
    Effect.gen(function* () {
      const stored = yield* (yield* setUp({ refillRate: 2, maxWait: "1 minute" }, 11)).command("HGETALL", KEY)
      expect(Object.keys(stored).sort()).toEqual(["admitted:line", "admitted:tokenBucket", "tokenBucket"])
      expect(JSON.parse(stored["admitted:line"])).toEqual([[expect.any(String), 1, EPOCH + 1000]])
    })
  )
})
