/** Effect's real sharding in virtual time, with a database and a network that are maps. */
import { it } from "@effect/vitest"
import { RunStoreError } from "@seawall/kernel"
import { Cluster } from "@seawall/kernel/cluster"
import { Clock, Context, Deferred, Effect, Exit, Layer, Logger, Option, Schema, Scope } from "effect"
import {
  ClusterError,
  MessageStorage,
  RunnerAddress,
  RunnerHealth,
  Runners,
  RunnerStorage,
  Sharding,
  ShardingConfig,
  Snowflake
} from "effect/cluster"
import { TestClock } from "effect/testing"
import { makeWorld, settle, start } from "../run/support.ts"

export * from "../run/support.ts"

/** Lets everything happen that needs no time. */
export const quiet = Effect.repeat(settle, { times: 5 })

/** Lets time pass in steps, so that what one sleep sets off has ended before the next is due. */
export const pass = (millis) =>
  Effect.repeat(Effect.andThen(TestClock.adjust(100), settle), { times: millis / 100 - 1 }).pipe(Effect.andThen(quiet))

/** Passes time until an effect ends, and returns its exit. */
export const outcome = Effect.fnUntraced(function* (effect, limit = 60_000) {
  const fiber = yield* start(effect)
  yield* quiet
  for (let time = 0; time < limit && fiber.pollUnsafe() === undefined; time += 100) yield* pass(100)
  return fiber.pollUnsafe()
})

const leaseTables = (clock, lease) => {
  const [runners, locks] = [new Map(), new Map()]
  const now = () => clock.currentTimeMillisUnsafe()
  const isLive = (row) => row !== undefined && row.at > now() - lease
  const take = (address, shard) => (locks.set(shard, { address, at: now() }), true)
  const isOf = (address, shard) => locks.get(shard)?.address === address
  return {
    getRunners: () => [...runners.values()].filter(isLive).map(({ runner }) => [runner, true]),
    register: (address, runner) => runners.set(address, { runner, at: now() }).size,
    unregister: (address) => void runners.delete(address),
    setRunnerHealth: () => undefined,
    acquire: (address, shards) =>
      shards.filter((shard) => (isOf(address, shard) || !isLive(locks.get(shard))) && take(address, shard)),
    refresh: (address, shards) => {
      if (runners.has(address)) runners.get(address).at = now()
      return shards.filter((shard) => isOf(address, shard) && take(address, shard))
    },
    release: (address, shard) => void (isOf(address, shard) && locks.delete(shard)),
    releaseAll: (address) => locks.forEach((_, shard) => isOf(address, shard) && locks.delete(shard))
  }
}

export const makeCluster = Effect.fnUntraced(function* (lease = 5000) {
  const clock = yield* Clock.Clock
  const everything = yield* Scope.make()
  yield* Effect.addFinalizer(() => outcome(Scope.close(everything, Exit.void)))
  const world = yield* Scope.provide(makeWorld, everything)
  const tables = leaseTables(clock, lease)
  const nodes = new Map()
  const logs = []
  const logger = Logger.layer([Logger.make(({ message, logLevel }) => logs.push(`${logLevel}: ${message}`))])

  /**
   * Starts a runner or, with `client`, a process with no handlers and no shards. Its `faults` can be set at any time:
   * `database` cuts it off from the store and the leases, `network` from messages, and `frozen` holds back its sleeps.
   * `leaseDelay` slows what it asks about leases.
   */
  const join = Effect.fnUntraced(function* (name, options = {}) {
    const { config, group, bare, handle = Effect.succeed, store, ...kernelOptions } = options
    const faults = { database: false, network: false, frozen: undefined, leaseDelay: 0 }
    const awake = Effect.suspend(() => faults.frozen ?? Effect.void)
    const reach = (effect, error) => Effect.flatMap(awake, () => (faults.database ? Effect.fail(error) : effect))
    const ownClock = Object.assign(Object.create(clock), { sleep: (time) => Effect.andThen(clock.sleep(time), awake) })

    const slowly = (effect) =>
      Effect.suspend(() => (faults.leaseDelay > 0 ? Effect.delay(effect, faults.leaseDelay) : effect))
    const query =
      (method) =>
      (...args) =>
        reach(slowly(Effect.sync(() => tables[method](...args))), new ClusterError.PersistenceError({ cause: "down" }))
    const queries = Object.fromEntries(Object.keys(tables).map((method) => [method, query(method)]))
    const send = ({ address, message }) =>
      Effect.suspend(() => {
        const to = nodes.get(address.host)
        return to === undefined || to.faults.network || to.faults.frozen
          ? Effect.fail(new ClusterError.RunnerUnavailable({ address }))
          : to.sharding.send(message)
      })
    const network = Runners.make({
      codecFor: Schema.toCodecJson,
      send,
      notify: ({ address, message }) => send({ address: Option.getOrThrow(address), message }),
      ping: () => Effect.void,
      onRunnerUnavailable: () => Effect.void
    })
    const layer = Sharding.layer.pipe(
      Layer.provide(Layer.effect(Runners.Runners, network)),
      Layer.provide([
        Snowflake.layerGenerator,
        MessageStorage.layerNoop,
        RunnerHealth.layerNoop,
        Layer.succeed(
          RunnerStorage.RunnerStorage,
          RunnerStorage.makeEncoded({ ...queries, getRunners: queries.getRunners() })
        )
      ]),
      Layer.provideMerge(
        ShardingConfig.layer({
          runnerAddress: options.client ? Option.none() : Option.some(RunnerAddress.make(name, 1)),
          shardsPerGroup: 12,
          shardLockExpiration: lease,
          refreshAssignmentsInterval: 500,
          entityMessagePollInterval: 1000,
          ...config
        })
      ),
      Layer.provideMerge(Layer.merge(logger, Layer.succeed(Clock.Clock, ownClock)))
    )
    const scope = yield* Scope.fork(everything)
    const built = yield* Layer.buildWithScope(Layer.fresh(layer), scope)
    const sharding = Context.get(built, Sharding.Sharding)
    nodes.set(name, { sharding, faults })
    yield* Scope.addFinalizer(
      scope,
      Effect.sync(() => nodes.delete(name))
    )

    const down = new RunStoreError({ reason: "unavailable", message: "The database is down." })
    const through = { ...world.events, ...store }
    const guarded = ["append", "read", "get", "list", "due"].map((method) => [
      method,
      (...args) =>
        reach(
          Effect.suspend(() => through[method](...args)),
          down
        )
    ])
    const placement = yield* Layer.buildWithScope(
      Layer.provideMerge(Cluster.layerWithSharding({ group }), Layer.succeedContext(built)),
      scope
    )
    const boot = (more) =>
      Scope.provide(
        world.boot({
          handle: (input, context) => Effect.tap(handle(input, { ...context, node: name }), awake),
          store: { ...through, ...Object.fromEntries(guarded) },
          layers: Layer.succeedContext(placement),
          ...more
        }),
        scope
      )
    return {
      ...(bare ? {} : yield* boot(kernelOptions)),
      name,
      faults,
      sharding,
      boot,
      owns: (runId) => sharding.hasShardId(sharding.getShardId(runId, group ?? "default")),
      leave: Scope.close(scope, Exit.void)
    }
  })

  return { ...world, join, logs }
})

export const kill = (runner) => Object.assign(runner.faults, { database: true, network: true })

/** Pauses a runner's sleeps, queries and handlers, and returns the effect that resumes it. It is slow to learn of its leases. */
export const freeze = ({ faults }) => {
  const thawed = Deferred.makeUnsafe()
  Object.assign(faults, { frozen: Deferred.await(thawed), leaseDelay: 300 })
  return Effect.suspend(() => ((faults.frozen = undefined), Effect.andThen(Deferred.succeed(thawed, undefined), quiet)))
}

/** Ids of runs that a runner owns. */
export const idsOf = (runner, count, prefix = "run") =>
  Array.from({ length: 100 * count }, (_, number) => `${prefix}-${number}`)
    .filter(runner.owns)
    .slice(0, count)

export const work = (input) => ["do", "work", input]
export const once = (input) => ["do", "once", input]

/** A handler that takes as many milliseconds as its input says, and lists its attempts and how they ended. */
export const timed = () => {
  const attempts = []
  const handle = (input, { runId, node, attempt, idempotencyKey }) =>
    Effect.suspend(() => {
      const entry = { runId, node, attempt, key: idempotencyKey, input, end: undefined }
      attempts.push(entry)
      const ended = (exit) => Effect.sync(() => (entry.end = Exit.isSuccess(exit) ? "done" : "interrupted"))
      return Effect.onExit(input === 0 ? Effect.succeed(0) : Effect.as(Effect.sleep(input), input), ended)
    })
  const of = (id) => attempts.filter(({ runId }) => runId === id).map(({ node, attempt, end }) => [node, attempt, end])
  return { attempts, handle, of }
}

/** A test with the runners `a` and `b`, which have shared out the shards, and a client. Nothing polls the store. */
export const clusterTest = (name, body, { lease, ...options } = {}) =>
  it.effect(name, () =>
    Effect.gen(function* () {
      const cluster = yield* makeCluster(lease)
      const { handle, ...record } = timed()
      const join = (node, more) => cluster.join(node, { handle, ...options, ...more })
      const [a, b, client] = [yield* join("a"), yield* join("b"), yield* join("client", { client: true })]
      yield* pass(3000)
      const statusOf = (id) => Effect.map(cluster.events.get(id), (record) => Option.getOrThrow(record).status)
      yield* Effect.fnUntraced(body)({ ...cluster, ...record, join, a, b, client, statusOf })
    })
  )
