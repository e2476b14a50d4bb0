import { expect } from "@effect/vitest"
import { Deferred, Effect, Exit, Fiber, Scope } from "effect"
import { makeGroupCommit } from "../../src/internal/eventStore/groupCommit.ts"
import { test, turns } from "./support.ts"

/** Writes are numbers, each its own size, and a commit doubles them. */
const make = Effect.fnUntraced(function* (before = () => Effect.void, options = {}) {
  const batches = []
  const submit = yield* makeGroupCommit({
    commit: (writes) => (
      batches.push(writes),
      Effect.as(
        before(writes),
        writes.map((n) => n * 2)
      )
    ),
    shouldSplit: (error) => error === "one",
    sizeOf: (n) => n,
    maxWrites: 4,
    maxBytes: 100,
    closed: () => "closed",
    ...options
  })
  const all = (writes) =>
    Effect.forEach(writes, (n) => Effect.catch(submit(n), Effect.succeed), { concurrency: "unbounded" })
  return { batches, submit, all }
})
const fork = (effect) => Effect.forkChild(effect, { startImmediately: true })

test("a batch is bounded by count and by size, and a larger write goes alone", function* () {
  const { all, batches } = yield* make()
  expect(yield* all([1, 2, 3, 4, 5, 95, 1, 500, 6])).toEqual([2, 4, 6, 8, 10, 190, 2, 1000, 12])
  expect(batches).toEqual([[1, 2, 3, 4], [5, 95], [1], [500], [6]])
})

test("writes that come during a commit share the next one", function* () {
  const [began, gate] = [yield* Deferred.make(), yield* Deferred.make()]
  const { submit, batches } = yield* make(() => Effect.andThen(Deferred.succeed(began, 0), Deferred.await(gate)))
  const fibers = [yield* fork(submit(1))]
  yield* Deferred.await(began)
  for (const n of [2, 3]) fibers.push(yield* Effect.tap(fork(submit(n)), turns(2)))
  yield* Deferred.succeed(gate, 0)
  expect([yield* Fiber.joinAll(fibers), batches]).toEqual([
    [2, 4, 6],
    [[1], [2, 3]]
  ])
})

test("a write that fails its transaction fails alone, and the order is kept", function* () {
  const { all, batches } = yield* make((writes) => (writes.includes(2) ? Effect.fail("one") : Effect.void))
  expect(yield* all([1, 2, 3, 4, 5])).toEqual([2, "one", 6, 8, 10])
  expect(batches.filter((batch) => !batch.includes(2))).toEqual([[1], [3, 4], [5]])
})

test("any other failure or defect reaches the whole batch, is not retried, and stops no later one", function* () {
  const { all, submit, batches } = yield* make(([first]) => {
    if (first === 3) throw "broken"
    return first === 1 ? Effect.fail("all") : Effect.void
  })
  expect(yield* all([1, 2])).toEqual(["all", "all"])
  expect(yield* Effect.catchDefect(submit(3), Effect.succeed)).toBe("broken")
  expect([yield* submit(4), batches]).toEqual([8, [[1, 2], [3], [4]]])
})

test("closing waits for the pending writes, and rejects later ones", function* () {
  const [scope, gate] = [yield* Scope.make(), yield* Deferred.make()]
  const { all } = yield* Scope.provide(
    make(() => Deferred.await(gate), { maxWrites: 1 }),
    scope
  )
  const writing = yield* fork(all([1, 2]))
  const closing = yield* fork(Scope.close(scope, Exit.void))
  yield* turns(3)
  expect([yield* all([3]), closing.pollUnsafe()]).toEqual([["closed"], undefined])
  yield* Deferred.succeed(gate, 0)
  expect([yield* Fiber.join(writing), yield* Fiber.join(closing)]).toEqual([[2, 4], undefined])
})
