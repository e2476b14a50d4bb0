// Releases share these keys during a rolling deploy. Never change what is written here: add a version instead.
import { expect, it } from "@effect/vitest"
import { CircuitBreaker, RateLimiter } from "@seawall/core"
import { Effect } from "effect"
import { start } from "../support/index.ts"
import { describeWith, EPOCH, virtualWorld } from "./support.ts"

const limits = [
  [{ refillRate: 2 }, { tokenBucket: `10 2 7.5 ${EPOCH} ${EPOCH} 0 0` }],
  [{ window: 5000, strategy: "fixedWindow" }, { fixedWindow: `10 5000 7.5 ${EPOCH} ${EPOCH} 0 0` }],
  [{ window: 5000 }, { slidingWindow: `10 5000 7.5 ${EPOCH} ${EPOCH} 0 1`, "log:0": `${EPOCH} ${EPOCH} 7.5` }]
]

describeWith("redis-server", "version 1 of what is kept in Redis", (program) => {
  it.effect.each(limits)("is written and read for a limit of %o", ([settings, fields]) =>
    Effect.gen(function* () {
      const { node, command } = yield* virtualWorld(program)
      const limiter = yield* (yield* node()).make(RateLimiter.makeKeyed({ name: "a:b%", capacity: 10, ...settings }))
      yield* limiter.acquire("x:y", 7.5)
      expect({ ...(yield* command("HGETALL", "seawall:v1:rate:a%3Ab%25:x:y")) }).toEqual(fields)
      yield* command("HSET", "seawall:v1:rate:a%3Ab%25:old", ...Object.entries(fields).flat())
      expect(yield* limiter.available("old")).toBe(2)
    })
  )

  it.effect("is written for a pause and for the node queue", () =>
    Effect.gen(function* () {
      const { node, command, quiet } = yield* virtualWorld(program)
      const options = { name: "api", capacity: 10, refillRate: 1, maxWait: "1 minute" }
      const limiter = yield* (yield* node()).make(RateLimiter.make(options))
      yield* Effect.all([limiter.pause(200), start(limiter.acquire(3)), quiet])
      const { pausedUntil, line } = yield* command("HGETALL", "seawall:v1:rate:api")
      expect([pausedUntil, JSON.parse(line)]).toEqual([`${EPOCH + 200}`, [[expect.any(String), 3, EPOCH + 700]]])
    })
  )

  it.effect("is written and read for nodes and their votes, past what a later release adds or cannot be read", () =>
    Effect.gen(function* () {
      const { node, command, pass } = yield* virtualWorld(program)
      const { make } = yield* node({ quorum: 2 })
      const failing = yield* make(CircuitBreaker.make({ name: "failing", failureThreshold: 1 }))
      const told = yield* make(CircuitBreaker.make({ name: "told" }))
      const report = (votes) => `${EPOCH} ${EPOCH + 3000} ${votes}`
      const others = { a: report("[[null,9000,5]]"), b: report('[[null,9000,5,"more"]]'), c: report("{"), d: "junk" }
      yield* command("HSET", "seawall:v1:breakers:told", ...Object.entries(others).flat())
      yield* Effect.andThen(Effect.exit(failing.execute(Effect.fail("down"))), pass(25))
      expect(yield* told.stats).toMatchObject({ state: "open", shared: { nodes: 4, othersOpen: 2 } })
      expect(yield* command("HVALS", "seawall:v1:breakers:failing")).toEqual([
        `${EPOCH + 25} ${EPOCH + 3275} [[null,29975,25]]`
      ])
      expect(yield* command("HVALS", "seawall:v1:nodes")).toEqual([`${EPOCH + 25} ${EPOCH + 3275} []`])
    })
  )
})
