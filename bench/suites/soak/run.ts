/** The soak: load with outages and reloads, and then a count of what is still held. */
import type { Gateway } from "@seawall/gateway"
import { fork } from "node:child_process"
import { once } from "node:events"
import { writeFileSync } from "node:fs"
import { setTimeout as sleep } from "node:timers/promises"
import { scratchFile } from "../../harness/scratch.ts"
import type { Figures } from "../../harness/suite.ts"
import { median } from "../../harness/timing.ts"
import { clientFaults, runClients } from "./clients.ts"
import { configFor, pools } from "./config.ts"
import { Tally } from "./tally.ts"
import { startUpstreams, upstreamFaults } from "./upstreams.ts"

/** The heap is weighed once in each. Every other one has a reload, and every fourth an outage. */
const PERIODS = 40

/** What must have happened for the soak to count. */
const expected = [
  ...upstreamFaults,
  ...clientFaults,
  ...["200", "RateLimited", "BulkheadFull", "CircuitOpen", "UpstreamFailed"].map((how) => `answered ${how}`),
  "cut off",
  "reloads"
]

const startGateway = async (file: string) => {
  const execArgv = ["--conditions=seawall-source", "--expose-gc", "--no-warnings"]
  const child = fork(new URL("gateway.ts", import.meta.url), [file], { execArgv })
  process.once("exit", () => child.kill("SIGKILL"))
  child.once("exit", (code, signal) => {
    throw new Error(`The gateway ended with ${signal ?? `status ${code}`}.`)
  })
  const [{ url, adminUrl }] = (await once(child, "message")) as [{ url: string; adminUrl: string }]
  const admin = async (path: string, method = "GET"): Promise<string> => {
    const response = await fetch(adminUrl + path, { method })
    if (!response.ok) throw new Error(`${method} ${path} gave ${response.status}: ${await response.text()}`)
    return response.text()
  }
  const weigh = async (): Promise<number> => {
    child.send("weigh")
    return (await once(child, "message"))[0] as number
  }
  const statuses = async () => (JSON.parse(await admin("/api/pools")) as { pools: Array<Gateway.PoolStatus> }).pools
  const connections = async () => (JSON.parse(await admin("/api/status")) as { connections: number }).connections
  return { url, admin, weigh, statuses, connections }
}

const total = <A>(items: ReadonlyArray<A>, count: (item: A) => number | undefined): number =>
  items.reduce((sum, item) => sum + (count(item) ?? 0), 0)

/** Looks up to `tries` times, a quarter of a second apart, and returns the last that it saw. */
const poll = async <A>(tries: number, look: () => Promise<A>, isDone: (seen: A) => boolean): Promise<A> => {
  const seen = await look()
  return isDone(seen) || tries === 1 ? seen : sleep(250).then(() => poll(tries - 1, look, isDone))
}

export const soak = async (): Promise<Figures> => {
  const seconds = Number(process.env["SOAK_SECONDS"] ?? 300)
  if (!(seconds >= 10 && seconds <= 86_400)) throw new Error("SOAK_SECONDS must be a number from 10 to 86400.")
  const tally = new Tally()
  const upstreams = await startUpstreams(4, tally)
  const file = scratchFile("gateway.json")
  const write = () => writeFileSync(file, JSON.stringify(configFor(upstreams.urls, tally.count("reloads"))))
  write()
  const gateway = await startGateway(file)

  const heap: Array<number> = []
  const direct = async () => {
    const [start, period] = [performance.now(), (seconds * 1000) / PERIODS]
    const until = (periods: number) => sleep(Math.max(0, start + periods * period - performance.now()))
    for (let index = 0; index < PERIODS; index++) {
      if (index % 4 === 2) upstreams.mood = "outage"
      await until(index + 0.25)
      upstreams.mood = "flaky"
      if (index % 2 === 1) {
        tally.add("reloads")
        write()
        await gateway.admin("/api/reload", "POST")
      }
      for (const path of ["/metrics", "/api/traffic", "/api/events"]) await gateway.admin(path)
      await until(index + 0.95)
      heap.push(await gateway.weigh())
    }
  }
  await Promise.all([runClients(gateway.url, seconds * 1000, tally), direct()])

  // The gateway keeps an idle connection for 4 s.
  const held = await poll(
    60,
    async () => {
      const all = await gateway.statuses()
      return {
        "permits held at the end": total(all, (pool) => pool.active),
        "queue places held at the end": total(all, (pool) => pool.queued),
        "targets' attempts running at the end": total(all, (pool) => total(pool.targets, (target) => target.load)),
        "cache lookups running at the end": total(all, (pool) => pool.cache?.running),
        "clients' connections open at the end": await gateway.connections(),
        "upstream connections open at the end": upstreams.connections()
      }
    },
    (seen) => Object.values(seen).every((count) => count === 0)
  )
  const atRest = await gateway.weigh()
  const all = await gateway.statuses()
  const seen = {
    ...Object.fromEntries(expected.map((name) => [name, tally.count(name)])),
    "faults from chaos": total(all, (pool) => pool.policies.chaos?.errors),
    timeouts: total(all, (pool) => pool.policies.timeout?.timedOut),
    retries: total(all, (pool) => pool.policies.retry?.retries),
    hedges: total(all, (pool) => pool.policies.hedge?.hedges),
    ejections: total(all, (pool) => total(pool.targets, (target) => target.ejections)),
    "cache hits": total(all, (pool) => pool.cache?.hits),
    "cache evictions": total(all, (pool) => pool.cache?.evictions)
  }

  upstreams.mood = "well"
  const serves = (pool: string) => poll(20, async () => (await fetch(`${gateway.url}/${pool}/afterwards`)).ok, Boolean)
  const serving = await Promise.all(pools.map(serves))

  const quarter = (index: number) => median(heap.slice((index * PERIODS) / 4, ((index + 1) * PERIODS) / 4))
  return {
    seconds,
    requests: tally.count("requests"),
    "MB in the first quarter": quarter(0),
    "MB in the second quarter": quarter(1),
    "MB in the third quarter": quarter(2),
    "MB in the last quarter": quarter(3),
    "MB at rest afterwards": atRest,
    ...held,
    "wrong answers": tally.count("wrong answers"),
    "requests never answered": tally.count("requests never answered"),
    "pools that do not serve afterwards": serving.filter((ok) => !ok).length,
    ...seen,
    "the rarest": Math.min(...Object.values(seen))
  }
}
