import * as NodeRedis from "@effect/platform-node/NodeRedis"
import { expect, it } from "@effect/vitest"
import { RateLimiter } from "@seawall/core"
import { Effect } from "effect"
import { readFileSync } from "node:fs"
import { certificates } from "../../../../test/support/certificates.ts"
import { upstream } from "../../../../test/support/http.ts"
import { freePort } from "../../../../test/support/ports.ts"
import { startRedis } from "../../../../test/support/redis.ts"
import { describeWith, startNode, until } from "./support.ts"

const password = "hunter2"
const longTimeouts = { timeout: "1 minute", connectTimeout: "1 minute", syncInterval: 20 }
const nodeAt = (url, settings, options) =>
  startNode(NodeRedis.layer({ url, disableOfflineQueue: true, ...options }), { ...longTimeouts, ...settings })

const manual = readFileSync(new URL("../../../../docs/operations/redis.md", import.meta.url), "utf8")
const rules = /^~seawall.*/m.exec(manual)[0].split(" ")

/** Makes calls that need the commands that a sync does not. */
const useFully = Effect.fnUntraced(function* (node) {
  const log = yield* node.make(RateLimiter.make({ name: "log", capacity: 1, window: "1 day" }))
  yield* Effect.all([log.tryAcquire(), log.tryAcquire()])
  yield* (yield* node.make(RateLimiter.make({ name: "idle", capacity: 1, refillRate: 1 }))).available
})

/** The first warning names the cause, and nothing that a node shows has the password. */
const expectCause = Effect.fnUntraced(function* ({ logs, stats, health }, cause) {
  yield* until(Effect.succeed(logs), ({ length }) => length > 0)
  expect(JSON.parse(logs[0]).message).toMatch(cause)
  expect(JSON.stringify([yield* stats, yield* health, logs])).not.toContain(password)
})

describeWith("redis-server", "why Redis is unavailable", (program) => {
  const serverWith = (...args) =>
    Effect.promise(() => startRedis(program, { password, argsFor: () => args.map(String) }))
  const test = (name, body) => it.live(name, () => Effect.gen(body))
  const asUser = Effect.fnUntraced(function* (allowed, database = 0) {
    const { port, command } = yield* serverWith("--user", "app", "on", `>${password}`, ...allowed)
    // The record of a node that has gone, which the next node deletes.
    yield* Effect.promise(() => command("HSET", "seawall:v1:nodes", "gone", "1 2 []"))
    return yield* nodeAt(`redis://app:${password}@127.0.0.1:${port}/${database}`)
  })

  test("the manual's ACL is enough", function* () {
    const node = yield* asUser(rules)
    yield* useFully(node)
    expect(yield* node.stats).toMatchObject({ available: true, outages: 0 })
  })

  for (const rule of rules) {
    test(`an ACL without ${rule} is reported with that rule`, function* () {
      const node = yield* asUser(rules.filter((other) => other !== rule))
      yield* useFully(node)
      yield* expectCause(node, rule.startsWith("+") ? `Add ${rule}` : `by default ${rule}`)
    })
  }

  test("an ACL without +select is reported with that rule for another database", function* () {
    yield* expectCause(yield* asUser(rules, 1), "Add +select to it")
  })

  for (const { fault, args = [], url = (own) => own, options, cause } of [
    { fault: "no password", url: (own) => own.replace(/:\w+@/, ""), cause: /NOAUTH.*redis:\/\/:password@host/ },
    { fault: "a wrong password", url: (own) => own.replace("@", "x@"), cause: "the password is wrong" },
    {
      fault: "a password in the user's place",
      url: (own) => own.replace("//:", "//"),
      cause: "redis://:password@host"
    },
    { fault: "a needless password", args: ["--requirepass", ""], options: { RESP: 2 }, cause: "It has no password" },
    { fault: "a missing database", url: (own) => `${own}/99`, cause: "no database of the number" },
    { fault: "a Sentinel's port", args: ["--sentinel"], cause: "it is a Sentinel" },
    { fault: "a Sentinel's port and a database", args: ["--sentinel"], url: (own) => `${own}/1`, cause: "Sentinel" },
    { fault: "no HELLO", args: ["--rename-command", "HELLO", ""], cause: /no HELLO command.*RESP: 2/ },
    { fault: "no TIME", args: ["--rename-command", "TIME", ""], cause: "TIME command is turned off" },
    { fault: "no memory", args: ["--maxmemory", 1], cause: "reached its maxmemory" },
    { fault: "too few replicas", args: ["--min-replicas-to-write", 1], cause: "fewer replicas" }
  ]) {
    test(`${fault} is named`, function* () {
      yield* expectCause(yield* nodeAt(url((yield* serverWith(...args)).url), {}, options), cause)
    })
  }

  test("a replica is named", function* () {
    const primary = yield* serverWith()
    const replica = yield* serverWith("--replicaof", "127.0.0.1", primary.port, "--masterauth", password)
    yield* expectCause(yield* nodeAt(replica.url), "read-only replica. Use the primary's address")
  })

  test("a node of a cluster is named, whether it has no slots or redirects", function* () {
    const start = Effect.gen(function* () {
      const bus = yield* Effect.promise(freePort)
      return { bus, ...(yield* serverWith("--cluster-enabled", "yes", "--cluster-port", bus)) }
    })
    const [a, b] = [yield* start, yield* start]
    yield* expectCause(yield* nodeAt(a.url), /CLUSTERDOWN.*Redis Cluster, which is not supported/)
    yield* Effect.promise(() => b.command("CLUSTER", "ADDSLOTSRANGE", 0, 16_383))
    yield* Effect.promise(() => a.command("CLUSTER", "MEET", "127.0.0.1", b.port, b.bus))
    yield* until(
      Effect.promise(() => a.command("CLUSTER", "INFO")),
      (info) => info.includes("cluster_state:ok")
    )
    yield* expectCause(yield* nodeAt(a.url), /MOVED.*Redis Cluster, which is not supported/)
  })

  test("another application's key is named", function* () {
    const server = yield* serverWith()
    yield* Effect.promise(() => server.command("SET", "seawall:v1:nodes", "x"))
    yield* expectCause(yield* nodeAt(server.url), "Use another prefix")
  })

  test("TLS against a plain port is named, and so is a server that is not Redis", function* () {
    const [{ url }, web] = [yield* serverWith(), yield* Effect.promise(() => upstream())]
    const hint = "If the port has no TLS, use redis://"
    yield* expectCause(yield* nodeAt(url.replace("redis:", "rediss:"), { connectTimeout: 200 }), hint)
    yield* expectCause(yield* nodeAt(web.url.replace("http:", "rediss:")), hint)
    yield* expectCause(yield* nodeAt(web.url.replace("http:", "redis:")), "What answered is not Redis")
  })

  describeWith("openssl", "on a port with TLS", (openssl) => {
    const { issue } = certificates(openssl)

    test("a plain connection and an untrusted certificate are named", function* () {
      const { cert, key } = issue("redis").paths
      const files = ["--tls-cert-file", cert, "--tls-key-file", key, "--tls-auth-clients", "no"]
      const argsFor = (port) => ["--port", "0", "--tls-port", String(port), ...files]
      const { url } = yield* Effect.promise(() => startRedis(program, { password, argsFor }))
      yield* expectCause(yield* nodeAt(url), "If the port needs TLS, use rediss://")
      yield* expectCause(yield* nodeAt(url.replace("redis:", "rediss:")), "NODE_EXTRA_CA_CERTS")
    })
  })

  test("a server that comes back with an error has that logged too, and TLS is not blamed for its absence", function* () {
    let args = []
    const server = yield* Effect.promise(() => startRedis(program, { password, argsFor: () => args }))
    const node = yield* nodeAt(server.url, {}, { socket: { reconnectStrategy: false } })
    yield* Effect.promise(server.kill)
    yield* expectCause(node, /^(?!.*TLS)The connection to Redis/)
    args = ["--requirepass", "changed"]
    yield* Effect.promise(server.restart)
    yield* until(node.stats, ({ reason }) => reason.includes("WRONGPASS"))
    yield* until(Effect.succeed(node.logs), ({ length }) => length > 1)
    expect([node.logs.length, node.logs[1], (yield* node.stats).outages]).toEqual([
      2,
      expect.stringContaining("WRONGPASS"),
      1
    ])
  })
})
