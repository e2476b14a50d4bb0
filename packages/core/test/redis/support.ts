import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { RedisSharing } from "@seawall/core/redis"
import { Context, Effect, Exit, Latch, Layer, Logger, Scope } from "effect"
import { Redis } from "effect/persistence"
import { TestClock } from "effect/testing"
import { setTimeout } from "node:timers/promises"
import { startRedis } from "../../../../test/support/redis.ts"
import { now, settle } from "../support/index.ts"

export { describeWith } from "../../../../test/support/programs.ts"

/** A node in a scope of its own. `make` runs a policy's `make` under its layer, and `logs` has what the layer logged. */
export const startNode = Effect.fnUntraced(function* (client, settings) {
  const scope = yield* Scope.fork(yield* Effect.scope)
  const logs = []
  const logger = Logger.layer([Logger.make((entry) => logs.push(Logger.formatJson.log(entry)))])
  const context = yield* Layer.buildWithScope(RedisSharing.layer(client, settings).pipe(Layer.provide(logger)), scope)
  return {
    ...Context.get(context, RedisSharing.RedisSharing),
    logs,
    make: (policy) => policy.pipe(Effect.provide(context), Scope.provide(scope)),
    close: Scope.close(scope, Exit.void)
  }
})

/** A real Redis, and nodes on the real clock whose timeouts are long enough for a busy machine. */
export const realWorld = Effect.fnUntraced(function* (program) {
  const server = yield* Effect.promise(() => startRedis(program))
  const longTimeouts = { timeout: "30 seconds", connectTimeout: "30 seconds", syncInterval: 20 }
  return {
    server,
    node: (settings, url = server.url) =>
      startNode(NodeRedis.layer({ url, disableOfflineQueue: true }), { ...longTimeouts, ...settings }),
    command: (...words) => Effect.promise(() => server.command(...words))
  }
})

/** Repeats an effect, on the real clock, until its result passes a test. */
export const until = Effect.fnUntraced(function* (effect, passes) {
  for (let value = yield* effect; ; value = yield* effect) {
    if (passes(value)) return value
    yield* Effect.promise(() => setTimeout(5))
  }
})

/** The server's time when the test clock reads 0. It is the start of a day, and so of every window in the tests. */
export const EPOCH = 20_000 * 86_400_000

/**
 * A real Redis whose scripts are given the test clock's time in place of their own, and expire no keys. A node's `fault`
 * can be set to `hang` or `fail`, and its `latency` to milliseconds. `pass` moves the clock from one timer to the
 * next, and never while Redis has yet to reply, so that the speed of the machine changes nothing.
 */
export const virtualWorld = Effect.fnUntraced(function* (program) {
  const { server, command } = yield* realWorld(program)
  const redis = Context.get(yield* Layer.build(NodeRedis.layer({ url: server.url })), Redis.Redis)
  let inFlight = 0
  // `setTime` yields between the timers of one instant. A reply that arrived there would make their order vary.
  const timersFired = Latch.makeUnsafe(true)
  const quiet = until(
    Effect.map(Effect.andThen(settle, settle), () => inFlight),
    (count) => count === 0
  )

  const run = Effect.fnUntraced(function* (script, params) {
    const lua = script.lua
      .replace("redis.call('TIME')", "{ ARGV[#ARGV - 1], ARGV[#ARGV] }")
      .replaceAll("redis.call('PEXPIRE'", "select(1")
    const words = [script.numberOfKeys(...params), ...script.params(...params), EPOCH / 1000, (yield* now) * 1000]
    inFlight++
    const sent = Effect.tap(redis.send("EVAL", lua, ...words.map(String)), timersFired.await)
    return yield* Effect.ensuring(
      sent,
      Effect.sync(() => inFlight--)
    )
  })

  const node = Effect.fnUntraced(function* (settings) {
    const network = { fault: undefined, latency: 0, commands: 0 }
    const send = (script, params) => {
      network.commands++
      if (network.fault !== undefined) return network.fault === "hang" ? Effect.never : Effect.fail("cut")
      return network.latency > 0 ? Effect.delay(run(script, params), network.latency) : run(script, params)
    }
    const client = {
      eval:
        (script) =>
        (...params) =>
          Effect.suspend(() => send(script, params))
    }
    const started = yield* startNode(Layer.succeed(Redis.Redis, client), settings)
    // A node that hangs would wait for the clock as it left.
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => Object.assign(network, { fault: network.fault && "fail", latency: 0 }))
    )
    return Object.assign(network, started)
  })

  const pass = Effect.fnUntraced(function* (millis) {
    const clock = yield* TestClock.testClockWith(Effect.succeed)
    const end = clock.currentTimeMillisUnsafe() + millis
    for (yield* quiet; clock.currentTimeMillisUnsafe() < end; yield* quiet) {
      const [nextTimer = end] = clock.stateUnsafe().sleeps[0] ?? []
      yield* timersFired.close
      yield* Effect.ensuring(clock.setTime(Math.min(nextTimer, end)), timersFired.open)
    }
  })
  return { node, pass, quiet, command }
})
