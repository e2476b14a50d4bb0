import { describe, expect, it } from "@effect/vitest"
import { RunStoreError } from "@seawall/kernel"
import { Effect } from "effect"
import { advance, finish, inWorld, settle } from "../support.ts"

const test = (name, body) => it.effect(name, () => inWorld(body))
const failure = (reason) => new RunStoreError({ reason, message: `/data/runs.db is ${reason}.` })
const slow = (input) => Effect.delay(Effect.succeed(input), 100)
const ids = Array.from({ length: 20 }, (_, index) => `r${index}`)

/** A store whose `methods` fail while `fault.reason` is set. */
const breakable = (events, methods) => {
  const fault = { reason: undefined }
  const guarded = methods.map((method) => [
    method,
    (...given) => Effect.suspend(() => (fault.reason ? failure(fault.reason) : events[method](...given)))
  ])
  return { fault, store: { pollMillis: 1000, getMany: undefined, ...Object.fromEntries(guarded) } }
}

describe("a store that fails under 20 runs", () => {
  for (const [reason, methods, cause] of [
    ["full", ["append"], "The store is full."],
    ["locked", ["append"], "The store is locked by another process."],
    ["readOnly", ["append"], "The store is read-only."],
    ["unavailable", ["append", "get", "read", "due"], "The store is unavailable."]
  ]) {
    test(`as ${reason} is degraded and logged once, until it works again`, function* ({ boot, events, logs }) {
      const { fault, store } = breakable(events, methods)
      const kernel = yield* boot({ store, handle: slow })
      yield* Effect.andThen(
        Effect.forEach(ids, (id) => kernel.start(id, [["do", "work", 1]])),
        settle
      )
      expect(yield* kernel.health).toEqual({ status: "healthy" })
      fault.reason = reason
      for (let minute = 0; minute < 5; minute++) {
        yield* advance("1 minute")
        expect(yield* kernel.health).toEqual({ status: "degraded", reason: cause })
      }
      expect(logs).toEqual([expect.stringMatching(new RegExp(`^Error: .* /data/runs.db is ${reason}.$`))])
      fault.reason = undefined
      yield* finish(Effect.forEach(ids, kernel.result), "1 minute")
      expect([yield* kernel.health, logs.slice(1)]).toEqual([
        { status: "healthy" },
        ["Info: The store of durable runs works again."]
      ])
    })
  }
})

test("an idle worker notices that its store is down, and that it is back", function* ({ boot, events }) {
  const { fault, store } = breakable(events, ["due"])
  const kernel = yield* boot({ store })
  fault.reason = "unavailable"
  expect((yield* Effect.andThen(advance(1000), kernel.health)).status).toBe("degraded")
  fault.reason = undefined
  expect((yield* Effect.andThen(advance(5000), kernel.health)).status).toBe("healthy")
})

test("a store with room for small events only stays degraded", function* ({ boot, events, logs }) {
  const append = (batch) => (batch.events[0].data.length > 1000 ? failure("full") : events.append(batch))
  const kernel = yield* boot({ store: { append } })
  for (const id of ids) {
    yield* Effect.flip(kernel.start("large", [["do", "work", "x".repeat(2000)]]))
    yield* Effect.all([kernel.start(id, []), advance(1000)])
    expect((yield* kernel.health).status).toBe("degraded")
  }
  expect(logs).toHaveLength(1)
})

test("a store that fails and works by turns is logged once a minute", function* ({ boot, events, logs }) {
  const { fault, store } = breakable(events, ["append"])
  const kernel = yield* boot({ store })
  for (const id of ids) {
    for (fault.reason of ["locked", undefined]) yield* Effect.ignore(kernel.start(id, []))
    yield* advance("5 seconds")
  }
  expect(logs.map((line) => line.split(":")[0])).toEqual(["Error", "Info", "Error", "Info"])
})

test("a client is told of a failure, and logs none", function* ({ boot, logs }) {
  const client = yield* boot({ client: true, store: { append: () => failure("full") } })
  expect((yield* Effect.flip(client.start("r", []))).reason).toBe("full")
  expect([(yield* client.health).status, logs]).toEqual(["degraded", []])
})

test("one damaged run is logged by its id, and leaves the store healthy", function* ({ boot, events, logs }) {
  yield* (yield* boot({ client: true })).start("bad", [])
  const kernel = yield* boot({
    store: { read: (id, ...rest) => (id === "bad" ? failure("damaged") : events.read(id, ...rest)) }
  })
  yield* advance("1 minute")
  expect([(yield* kernel.health).status, logs]).toEqual(["healthy", [expect.stringContaining('Run "bad"')]])
})
