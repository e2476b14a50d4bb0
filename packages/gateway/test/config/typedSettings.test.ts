import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { root, scratchFolder } from "../../../../test/support/process.ts"
import { nginxKeys } from "../../src/internal/config/nginx.ts"
import { gateway, send, upstream } from "../support/index.ts"

const fileOf = (text) => {
  const file = join(scratchFolder(), "seawall.yaml")
  writeFileSync(file, text)
  return file
}

const problemsIn = (text) =>
  Effect.runPromise(
    Effect.match(Gateway.load(fileOf(text)), { onSuccess: () => [], onFailure: (error) => error.problems })
  )

const withKeys = ({ top = "", pool = "", route = "", target = "http://127.0.0.1:9" }) =>
  `listen: 0\n${top}\npools: { a: { targets: [${target}], ${pool} } }\nroutes: [{ path: /, pool: a, ${route} }]`

describe("a gateway's file", () => {
  it("takes a unit for every size, and a percentage for every fraction", async () => {
    const text = withKeys({
      top: `store: a.db
limits: { maxHeaderBytes: 64 KiB, maxBodyBytes: 10MB }
tracing: { url: "http://127.0.0.1:9", sampleRatio: 10% }
redis: { url: "redis://127.0.0.1:9", localShare: 25% }`,
      pool: "maxReplayBytes: 2MiB, cache: { maxBytes: 1GB, maxBodyBytes: 5kB }, balancer: { ejection: { maxShare: 50% } }",
      route: "maxBodyBytes: 1 MiB, durable: { maxBodyBytes: 1KiB, maxResponseBytes: 2KB }"
    })
    expect(await Effect.runPromise(Gateway.load(fileOf(text)))).toMatchObject({
      limits: { maxHeaderBytes: 65_536, maxBodyBytes: 10_000_000 },
      tracing: { sampleRatio: 0.1 },
      redis: { localShare: 0.25 },
      pools: {
        a: {
          maxReplayBytes: 2_097_152,
          cache: { maxBytes: 1e9, maxBodyBytes: 5000 },
          balancer: { ejection: { maxShare: 0.5 } }
        }
      },
      routes: [{ maxBodyBytes: 1_048_576, durable: { maxBodyBytes: 1024, maxResponseBytes: 2000 } }]
    })
  })

  it("gets the advice to put [::]:80 in quotes", async () =>
    expect(await problemsIn("listen: [::]:80\nroutes: []")).toMatchObject([
      { line: 1, column: 9, message: expect.stringContaining('write it in quotes: "[::]:80"') }
    ]))

  it.each([
    [{ top: "limits: { maxBodyBytes: 80m }" }, 'not "80m"; write 80MiB or 80MB'],
    [{ pool: "cache: { max_size: 1g }" }, "; a size goes in maxBodyBytes or maxBytes"],
    [{ pool: "circuitBreaker: { failureRateThreshold: 50 }" }, "is not an option; use failureRate, "],
    [{ top: "client_max_body_size: 10m" }, "is not an option; use limits.maxBodyBytes or routes[].maxBodyBytes"],
    [{ pool: "proxyReadTimeout: 5s" }, "is not an option; use pools.NAME.timeout for"],
    [{ route: "server_name: a" }, "is not an option; use routes[].host"],
    [{ target: "{ url: http://127.0.0.1:9, max_fails: 3 }" }, "use pools.NAME.balancer.ejection.failureThreshold"],
    [{ route: "rateLimiter: { capacity: 1, window: 1s, burst: 3 }" }, "For nginx's burst, use a rate limiter's"],
    [{ top: "maxBodyBytes: 1MB" }, "it goes elsewhere, as in limits.maxBodyBytes or routes[].maxBodyBytes"]
  ])("with %j gets advice on what to write", async (keys, fix) =>
    expect(await problemsIn(withKeys(keys))).toMatchObject([{ message: expect.stringContaining(fix) }])
  )

  it.each([
    [{ top: "tracing: { uri: http://127.0.0.1:9 }" }, /^is not an option; did you mean url\?$/],
    [{ top: "tracing: { url: http://127.0.0.1:9, rate: 0.1 }" }, /^is not an option; choose from .*sampleRatio/],
    [{ pool: "healthCheck: { path: /, retries: 3 }" }, /^is not an option; choose from [\w, ]*$/]
  ])("with %j, a common word, first gets the list of that section's keys", async (keys, fix) =>
    expect(await problemsIn(withKeys(keys))).toMatchObject([{ message: expect.stringMatching(fix) }])
  )
})

it("a size with a unit limits a request to the byte, also after a reload", async () => {
  const { url: target } = await upstream()
  const config = (maxBodyBytes) => ({
    listen: "127.0.0.1:0",
    limits: { maxBodyBytes },
    pools: { a: { targets: [target] } },
    routes: [{ path: "/", pool: "a" }]
  })
  const { url, reload } = await gateway(config("1KB"))
  const statusOf = async (length) => (await send(url, "/", { method: "POST", body: "x".repeat(length) })).status
  expect([await statusOf(1000), await statusOf(1001)]).toEqual([200, 413])
  await reload(config("1KiB"))
  expect([await statusOf(1024), await statusOf(1025)]).toEqual([200, 413])
})

it("every key that the advice on nginx's names exists", async () => {
  const paths = new Set(
    Object.values(nginxKeys).flatMap(
      (text) => text.match(/\b(?:limits|tls|pools|routes\[\])(?:\.\w+(?:\[\])?)+/g) ?? []
    )
  )
  expect(paths.size).toBeGreaterThan(30)
  for (const path of paths) {
    const nested = path
      .split(".")
      .reduceRight((value, key) => (key.endsWith("[]") ? { [key.slice(0, -2)]: [value] } : { [key]: value }), 1)
    expect(JSON.stringify(await problemsIn(JSON.stringify(nested))), path).not.toContain("is not an option")
  }
})

it("the manual's counterpart of an nginx.conf loads", async () => {
  const [, text] = /^```yaml\n(.*?)^```/ms.exec(readFileSync(join(root, "docs/start/coming-from.md"), "utf8"))
  expect(await problemsIn(text)).toEqual([])
})
