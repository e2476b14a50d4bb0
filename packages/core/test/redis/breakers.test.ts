import { expect, it } from "@effect/vitest"
import { CircuitBreaker, KeyedPolicy } from "@seawall/core"
import { Duration, Effect } from "effect"
import { collect } from "../support/index.ts"
import { describeWith, virtualWorld } from "./support.ts"

const options = { name: "payments", failureThreshold: 1, recoveryTimeout: "10 seconds" }

const fail = (...breakers) => Effect.forEach(breakers, (breaker) => Effect.exit(breaker.execute(Effect.fail("down"))))

const states = (breakers) => Effect.forEach(breakers, (breaker) => breaker.state)

describeWith("redis-server", "breakers shared through Redis", (program) => {
  /** A breaker on each of some nodes, which have all synced. `propagate` waits until a change has reached them all. */
  const fleet = Effect.fnUntraced(function* (size, settings) {
    const world = yield* virtualWorld(program)
    const join = Effect.gen(function* () {
      const node = yield* world.node(settings)
      return { ...(yield* node.make(CircuitBreaker.make(options))), node }
    })
    const breakers = yield* Effect.replicateEffect(join, size)
    const propagate = world.pass(1100)
    yield* propagate
    return { ...world, breakers, join, propagate }
  })

  it.effect.each([
    [2, 1, undefined, "closed"],
    [3, 1, undefined, "closed"],
    [3, 2, undefined, "open"],
    [4, 2, undefined, "closed"],
    [4, 3, undefined, "open"],
    [5, 2, 2, "open"],
    [3, 2, 3, "closed"]
  ])("of %i nodes with %i failing, and quorum %s, the rest are %s", ([size, failing, quorum, state]) =>
    Effect.gen(function* () {
      const { breakers, propagate } = yield* fleet(size, { quorum })
      yield* Effect.andThen(fail(...breakers.slice(0, failing)), propagate)
      expect(yield* states(breakers)).toEqual(breakers.map((_, index) => (index < failing ? "open" : state)))
      expect((yield* breakers.at(-1).stats).shared).toMatchObject({ nodes: size, othersOpen: failing })
    })
  )

  it.effect("says that it was opened by the others, and probes when their open time ends", () =>
    Effect.gen(function* () {
      const { breakers, propagate, pass } = yield* fleet(3)
      const [a, b, c] = breakers
      const events = yield* collect(c.events)
      yield* Effect.andThen(fail(a, b), propagate)
      const error = yield* Effect.flip(c.execute(Effect.void))
      expect(error.message).toContain("failing on other nodes")
      expect(Duration.toMillis(error.retryAfter) / 1000).toBeCloseTo(8.9, 0)
      expect(events[0]).toMatchObject({ _tag: "CircuitStateChanged", to: "open", byQuorum: true })
      expect(yield* c.stats).toMatchObject({ opened: 0, shared: { byQuorum: true, quorum: 2 } })
      yield* pass(9000)
      expect(yield* c.state).toBe("halfOpen")
      yield* c.execute(Effect.void)
      expect(yield* c.stats).toMatchObject({ state: "closed", shared: { byQuorum: false } })
    })
  )

  it.effect("counts no vote from a node that its peers opened, so one failing node cannot keep the others open", () =>
    Effect.gen(function* () {
      const { breakers, propagate } = yield* fleet(4, { quorum: 2 })
      yield* Effect.andThen(fail(breakers[0], breakers[1]), propagate)
      yield* Effect.andThen(breakers[1].reset, propagate)
      expect(yield* states(breakers)).toEqual(["open", "closed", "halfOpen", "halfOpen"])
    })
  )

  it.effect("stays closed after a reset or a recovery, until a quorum has failed since", () =>
    Effect.gen(function* () {
      const { breakers, propagate, pass } = yield* fleet(3)
      const [a, b, c] = breakers
      yield* Effect.all([fail(c), pass(5000), fail(a, b), pass(5000), c.execute(Effect.void), propagate])
      expect(yield* states(breakers)).toEqual(["open", "open", "closed"])
      yield* Effect.all([pass(5000), fail(a, b), propagate])
      expect(yield* c.state).toBe("open")
      yield* Effect.andThen(c.reset, propagate)
      expect(yield* c.state).toBe("closed")
    })
  )

  it.effect("keeps forcing to its own node", () =>
    Effect.gen(function* () {
      const { breakers, propagate } = yield* fleet(3)
      const [a, b, c] = breakers
      yield* Effect.all([a.forceOpen, b.forceOpen, propagate])
      expect(yield* c.state).toBe("closed")
      yield* Effect.all([a.reset, b.reset, c.forceClosed, fail(a, b), propagate])
      expect(yield* states(breakers)).toEqual(["open", "open", "forcedClosed"])
    })
  )

  it.effect("opens on a node that joins, before it has made a call", () =>
    Effect.gen(function* () {
      const { breakers, join, propagate, pass } = yield* fleet(2)
      yield* Effect.andThen(fail(...breakers), propagate)
      const newcomer = yield* join
      yield* pass(25)
      expect(yield* newcomer.state).toBe("open")
    })
  )

  it.effect("drops a dead node's vote after its lease, and that of one that leaves at once", () =>
    Effect.gen(function* () {
      const { breakers, propagate, pass } = yield* fleet(4, { quorum: 2 })
      const [a, b, c, d] = breakers
      yield* Effect.all([fail(a, b, c), propagate, a.node.close, propagate])
      expect(yield* d.stats).toMatchObject({ state: "open", shared: { nodes: 3, othersOpen: 2 } })
      b.node.fault = "fail"
      yield* pass(4000)
      expect(yield* d.stats).toMatchObject({ state: "halfOpen", shared: { nodes: 2, othersOpen: 1 } })
    })
  )

  it.effect.each([
    [2, undefined],
    [4, 2]
  ])("of %i nodes with quorum %s, one that keeps crashing and failing again opens no other", ([size, quorum]) =>
    Effect.gen(function* () {
      const { breakers, join, propagate, pass } = yield* fleet(size, { quorum })
      const events = yield* collect(breakers[1].events)
      let sick = breakers[0]
      for (let life = 0; life < 4; life++) {
        yield* Effect.andThen(fail(sick), propagate)
        sick.node.fault = "fail"
        // A restart takes some time, however little.
        sick = yield* Effect.andThen(pass(2), join)
      }
      expect(events).toEqual([])
    })
  )

  it.effect("stays open without a break as more nodes vote", () =>
    Effect.gen(function* () {
      const { breakers, propagate, pass } = yield* fleet(5, { quorum: 2 })
      const [a, b, c, , e] = breakers
      const events = yield* collect(e.events)
      yield* Effect.all([
        c.forceClosed,
        fail(a),
        propagate,
        fail(b),
        propagate,
        propagate,
        c.reset,
        fail(c),
        pass(1500)
      ])
      expect(events).toMatchObject([{ to: "open", byQuorum: true }])
      expect((yield* e.stats).shared.othersOpen).toBe(3)
    })
  )

  it.effect("counts two breakers of one name in a process as one node", () =>
    Effect.gen(function* () {
      const { breakers, propagate } = yield* fleet(2)
      const twin = yield* breakers[0].node.make(CircuitBreaker.make(options))
      yield* Effect.andThen(fail(breakers[0], twin), propagate)
      expect(yield* breakers[1].stats).toMatchObject({ state: "closed", shared: { nodes: 2, othersOpen: 1 } })
    })
  )

  it.effect("does not take the first nodes back in an emptied Redis for a majority", () =>
    Effect.gen(function* () {
      const { breakers, propagate, command } = yield* fleet(5)
      yield* fail(breakers[0], breakers[1])
      for (const { node } of breakers.slice(3)) node.fault = "fail"
      yield* Effect.andThen(command("FLUSHALL"), Effect.andThen(propagate, propagate))
      expect(yield* breakers[2].stats).toMatchObject({ state: "closed", shared: { nodes: 5, othersOpen: 2 } })
    })
  )

  it.effect("goes by its own calls without Redis, and never waits for it", () =>
    Effect.gen(function* () {
      const { breakers, propagate, pass } = yield* fleet(3, { whenUnavailable: "refuse" })
      const [a, b, c] = breakers
      yield* Effect.andThen(fail(a, b), propagate)
      c.node.fault = "hang"
      expect(Effect.runSync(Effect.flip(c.execute(Effect.void)))._tag).toBe("CircuitOpen")
      yield* pass(1500)
      expect(Effect.runSync(c.execute(Effect.succeed("paid")))).toBe("paid")
      expect(yield* c.state).toBe("closed")
    })
  )

  it.effect("shares each key's breaker by itself, also with a node that has not seen the key", () =>
    Effect.gen(function* () {
      const { breakers, propagate } = yield* fleet(3)
      const keyed = KeyedPolicy.make({ name: "hosts", maxKeys: 10, circuitBreaker: { failureThreshold: 1 } })
      const [a, b, c] = yield* Effect.forEach(breakers, ({ node }) => node.make(keyed))
      yield* c.forKey("up").execute(Effect.void)
      yield* Effect.andThen(fail(a.forKey("down"), b.forKey("down")), propagate)
      expect((yield* Effect.flip(c.forKey("down").execute(Effect.void)))._tag).toBe("CircuitOpen")
      expect(yield* c.forKey("up").execute(Effect.succeed("sent"))).toBe("sent")
    })
  )

  it.effect("leaves alone a breaker that is not chosen", () =>
    Effect.gen(function* () {
      const { breakers, propagate } = yield* fleet(3, { circuitBreakers: ["other"] })
      yield* Effect.andThen(fail(breakers[0], breakers[1]), propagate)
      expect(yield* breakers[2].state).toBe("closed")
      expect(yield* breakers[2].stats).not.toHaveProperty("shared")
    })
  )
})
