import * as NodeClusterSocket from "@effect/platform-node/NodeClusterSocket"
import * as NodeSocketServer from "@effect/platform-node/NodeSocketServer"
import { describe, expect, it } from "@effect/vitest"
import { Kernel } from "@seawall/kernel"
import { Cluster } from "@seawall/kernel/cluster"
import { PostgresStore } from "@seawall/kernel/postgres"
import { Context, Effect, Layer, Option, Schedule } from "effect"
import { RunnerAddress } from "effect/cluster"
import { once } from "node:events"
import { connect } from "node:net"
import { onTestFinished, vi } from "vitest"
import { PASSWORD, postgresForFile, query } from "../../../../test/support/postgres.ts"
import { runEntity } from "../../src/cluster/internal/shardedKernel.ts"
import { defectOf, scripted, work } from "./support.ts"

const server = postgresForFile()
const [First, Second] = [scripted(), Kernel.Service()("it's \u{1f30a} another", scripted().definition)]
const listen = "127.0.0.1:0"

const test = (name, body) =>
  it.live(name, () =>
    Effect.flatMap(
      Effect.promise(() => server.database()),
      Effect.fnUntraced(body)
    )
  )

/** A kernel as a process of its own would have it. Its store is never polled, so only messages can move a run. */
const boot = Effect.fnUntraced(function* (kernel, url, cluster, { name, schema } = {}) {
  const answer = () => Effect.succeed(name)
  const layer = name === undefined ? kernel.layerClient : kernel.layer({ work: answer, once: answer })
  const store = PostgresStore.layer({ url, schema, pollInterval: "1 hour" })
  return Context.get(yield* Layer.build(Layer.fresh(Layer.provide(layer, [store, cluster]))), kernel)
})

const eventually = (effect, until) => Effect.repeat(effect, { until, schedule: Schedule.spaced(50) })
const rows = (url, text) => Effect.promise(() => query(url, text))

/** Starts a run of one action, and returns the name of the runner that did it. */
const whoDoes = Effect.fnUntraced(function* (node, id) {
  yield* node.start(id, [work(null)])
  const { result } = yield* eventually(node.status(id), ({ _tag }) => _tag === "Completed")
  return result[0][1]
})

/** Holds a free port until the scope closes, and returns its number. */
const occupy = Effect.map(NodeSocketServer.make({ host: "127.0.0.1", port: 0 }), ({ address }) => address.port)

describe("a runner", () => {
  test("is reached over its port, whatever HOST and PORT say", function* (url) {
    vi.stubEnv("HOST", "127.0.0.1")
      .stubEnv("PORT", String(yield* occupy))
      .stubEnv("SHARDS_PER_GROUP", "nonsense")
    onTestFinished(() => void vi.unstubAllEnvs())
    yield* boot(First, url, Cluster.layer({ url, listen, kernels: [First] }), { name: "a" })
    const client = yield* boot(First, url, Cluster.layerClient({ url }))
    // The first can be found when the runner takes its shards.
    for (const id of ["first", "second", "third"]) expect(yield* whoDoes(client, id)).toBe("a")
    yield* client.start("waits", [["waitSignal", "go"]])
    expect((yield* client.runUntilBlocked("waits"))._tag).toBe("Blocked")
    expect(yield* rows(url, "SELECT FROM seawall_cluster_runners")).toHaveLength(1)
  })

  test("gets runs only of the kernels that it has, even if all start at once on an empty database", function* (url) {
    const runner = (kernel, name) => boot(kernel, url, Cluster.layer({ url, listen, kernels: [kernel] }), { name })
    const client = (kernel) => boot(kernel, url, Cluster.layerClient({ url }))
    const [first, second] = yield* Effect.all(
      [client(First), client(Second), runner(First, "a"), runner(Second, "b")],
      {
        concurrency: "unbounded"
      }
    )
    for (let run = 0; run < 10; run++) {
      expect([yield* whoDoes(first, `first-${run}`), yield* whoDoes(second, `second-${run}`)]).toEqual(["a", "b"])
    }
  })

  test("sends its typed errors to a client", function* (url) {
    const broken = scripted({ initial: () => JSON.parse("{") })
    yield* boot(broken, url, Cluster.layer({ url, listen, kernels: [broken] }), { name: "a" })
    const client = yield* boot(First, url, Cluster.layerClient({ url }))
    yield* client.start("r", [])
    expect(yield* Effect.flip(client.runUntilBlocked("r"))).toMatchObject({ _tag: "ReplayFailed", seq: 1, runId: "r" })
  })

  test("keeps its tables in the schema that the store makes", function* (url) {
    const schema = 'Our "runs"'
    const node = yield* boot(First, url, Cluster.layer({ url, schema, listen, kernels: [First] }), {
      name: "a",
      schema
    })
    expect(yield* whoDoes(node, "r")).toBe("a")
    const found = yield* rows(url, "SELECT DISTINCT schemaname FROM pg_tables WHERE tablename LIKE 'seawall%'")
    expect(found).toEqual([{ schemaname: schema }])
  })

  test("gives up a kernel when it comes back at once, at the same address, without it", function* (url) {
    const address = `127.0.0.1:${yield* Effect.scoped(occupy)}`
    const heldBy = (count) =>
      eventually(
        rows(url, `SELECT FROM seawall_cluster_locks WHERE address <> '${address}'`),
        ({ length }) => length === count
      )
    yield* boot(First, url, Cluster.layer({ url, listen, kernels: [First] }), { name: "a" })
    yield* heldBy(128)
    // What a runner of the same kernel leaves behind when it is killed, until its lease ends.
    yield* rows(
      url,
      `INSERT INTO seawall_cluster_runners (address, runner, last_heartbeat)
       SELECT '${address}', replace(runner, split_part(address, ':', 2) || '}', '${address.split(":")[1]}}'), 'infinity'
       FROM seawall_cluster_runners`
    )
    yield* heldBy(64)
    yield* boot(Second, url, Cluster.layer({ url, listen: address, kernels: [Second] }), { name: "b" })
    expect(yield* heldBy(128)).toHaveLength(128)
  })

  test("keeps its leases in UTC, which has no hour that comes twice", function* (url) {
    yield* rows(url, `ALTER DATABASE "${new URL(url).pathname.slice(1)}" SET TimeZone = 'Asia/Tokyo'`)
    yield* boot(First, url, Cluster.layer({ url, listen, kernels: [First] }), { name: "a" })
    const hours = "round(extract(epoch FROM acquired_at - (now() AT TIME ZONE 'UTC')) / 3600)::int AS hours"
    const found = rows(url, `SELECT DISTINCT ${hours} FROM seawall_cluster_locks`)
    expect(yield* eventually(found, ({ length }) => length > 0)).toEqual([{ hours: 0 }])
  })

  test("advertises the address that it is told to", function* (url) {
    yield* boot(First, url, Cluster.layer({ url, listen, advertise: "localhost:0", kernels: [First] }), { name: "a" })
    const [{ address }] = yield* eventually(
      rows(url, "SELECT address FROM seawall_cluster_runners"),
      (all) => all.length > 0
    )
    expect(address).toMatch(/^localhost:[1-9]\d+$/)
  })

  test("continues after something that is not a runner has connected to it", function* (url) {
    yield* boot(First, url, Cluster.layer({ url, listen, kernels: [First] }), { name: "a" })
    const client = yield* boot(First, url, Cluster.layerClient({ url }))
    yield* whoDoes(client, "before")
    const [{ address }] = yield* rows(url, "SELECT address FROM seawall_cluster_runners")
    const socket = connect(Number(address.split(":")[1]), "127.0.0.1").resume()
    yield* Effect.promise(() => once(socket.end("GET /health HTTP/1.1\r\n\r\n"), "close"))
    expect(yield* whoDoes(client, "after")).toBe("a")
  })

  test("refuses the handlers of a kernel that it does not list", function* (url) {
    const exit = yield* Effect.exit(boot(Second, url, Cluster.layer({ url, listen, kernels: [First] }), { name: "a" }))
    expect(defectOf(exit).message).toMatch(/another" has handlers here, but is not among the runner's kernels/)
  })
})

// A change to any of these stops two releases from sharing a cluster, as they must in a rolling deploy.
test("the tables, the shards and the messages are those of the first release", function* (url) {
  const runner = yield* boot(Second, url, Cluster.layer({ url, listen, kernels: [Second] }), { name: "a" })
  yield* whoDoes(runner, "r")
  const tables = yield* rows(url, "SELECT tablename FROM pg_tables WHERE tablename LIKE 'seawall_cluster%' ORDER BY 1")
  expect(tables.map(({ tablename }) => tablename)).toEqual([
    "seawall_cluster_locks",
    "seawall_cluster_runner_migrations",
    "seawall_cluster_runners"
  ])
  const shards = (yield* rows(url, "SELECT shard_id FROM seawall_cluster_locks")).map(({ shard_id }) => shard_id)
  expect(new Set(shards)).toEqual(
    new Set(Array.from({ length: 128 }, (_, index) => `d1907442a88e2a117fd80adda61271b1:${index + 1}`))
  )
  const { type, protocol } = runEntity("order", "default")
  expect([type, ...protocol.requests.keys()]).toEqual(["seawall/Run/order", "Wake", "Drive", "Claim"])
})

test("handlers on a client are never called", function* (url) {
  yield* boot(First, url, Cluster.layer({ url, listen, kernels: [First] }), { name: "runner" })
  const client = yield* boot(First, url, Cluster.layerClient({ url }), { name: "client" })
  expect(yield* whoDoes(client, "r")).toBe("runner")
})

test("runs execute on an application's own sharding, with Effect's defaults", function* (url) {
  const on = (options) =>
    Cluster.layerWithSharding().pipe(
      Layer.provide(NodeClusterSocket.layer(options)),
      Layer.provide(PostgresStore.layerClient({ url }))
    )
  const runnerAddress = Option.some(RunnerAddress.make("127.0.0.1", yield* Effect.scoped(occupy)))
  yield* boot(First, url, on({ shardingConfig: { runnerAddress } }), { name: "a" })
  const client = yield* boot(First, url, on({ clientOnly: true }))
  for (const id of ["first", "second"]) expect(yield* whoDoes(client, id)).toBe("a")
  yield* client.start("waits", [["waitSignal", "go"]])
  expect((yield* client.runUntilBlocked("waits"))._tag).toBe("Blocked")
})

describe("starting fails", () => {
  const errorOf = (options) => Effect.flip(Layer.build(Cluster.layer({ listen, kernels: [First], ...options })))

  test("on a port that is taken", function* (url) {
    expect(yield* errorOf({ url, listen: `127.0.0.1:${yield* occupy}` })).toMatchObject({
      _tag: "ClusterStartFailed",
      reason: "listen",
      message: expect.stringContaining("EADDRINUSE")
    })
  })

  test("with the wrong password or schema, and shows no password", function* (url) {
    const errors = [
      yield* errorOf({ url: url.replace(PASSWORD, `${PASSWORD}x`) }),
      yield* errorOf({ url, schema: "none" })
    ]
    expect(errors).toMatchObject([
      { reason: "database", message: expect.stringContaining("refused the login") },
      { reason: "database", message: expect.stringContaining('schema "none" does not exist') }
    ])
    expect(JSON.stringify(errors)).not.toContain(PASSWORD)
  })

  const nonsense = {
    url: ["runs.db"],
    listen: [undefined, "34431", ":34431", "a b:1", "o'clock:1", "127.0.0.1:65536", "[1.2]:1"],
    advertise: ["0.0.0.0:1", "[::]:1", "host"],
    kernels: [[], ["scripted"], First],
    lease: ["1 second", "soon", Infinity],
    handover: [-1],
    schema: ["", "a.b"]
  }
  it.live.each(Object.entries(nonsense))("on a bad %s", ([option, values]) =>
    Effect.forEach(values, (value) =>
      Effect.map(errorOf({ url: server.url, [option]: value }), (error) =>
        expect(error).toMatchObject({ _tag: "InvalidOptions", problems: [{ option }] })
      )
    )
  )
})
