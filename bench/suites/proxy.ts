/** Small JSON through a proxy that has one core. The load and the upstream share another. */
import { execFile } from "node:child_process"
import { writeFileSync } from "node:fs"
import { dirname } from "node:path"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { freePort, serve } from "../harness/processes.ts"
import { scratchFile } from "../harness/scratch.ts"
import type { Contender, Figures, Suite } from "../harness/suite.ts"

const onCore = (core: number, ...command: ReadonlyArray<string>) => ["taskset", "-c", String(core), ...command]

const node = (file: string) => [
  process.execPath,
  "--conditions=seawall-source",
  "--no-deprecation",
  fileURLToPath(new URL(file, import.meta.url))
]

const MILLIS: Readonly<Record<string, number>> = { us: 0.001, ms: 1, s: 1000 }

const load = async (url: string, seconds: number): Promise<Figures> => {
  const [program = "", ...args] = onCore(1, "wrk", "-t1", "-c64", `-d${seconds}s`, "--latency", url)
  const { stdout } = await promisify(execFile)(program, args)
  if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(`Some requests failed:\n${stdout}`)
  const latency = (percentile: number): number => {
    const [, value, unit = ""] = new RegExp(`^ +${percentile}% +([\\d.]+)(\\w+)`, "m").exec(stdout) ?? []
    return Number(value) * (MILLIS[unit] ?? NaN)
  }
  return {
    "requests/s": Number(/Requests\/sec: +([\d.]+)/.exec(stdout)?.[1]),
    "p50 ms": latency(50),
    "p99 ms": latency(99)
  }
}

const proxy = (
  command: (port: number, upstream: string) => ReadonlyArray<string>,
  ...needs: Array<string>
): Contender => ({
  needs: ["wrk", "taskset", ...needs],
  async run() {
    const upstreamPort = await freePort()
    const upstream = `http://127.0.0.1:${upstreamPort}`
    await serve(onCore(1, ...node("proxy/upstream.ts"), String(upstreamPort)), upstream)
    const port = await freePort()
    const url = `http://127.0.0.1:${port}/payments/1042`
    await serve(onCore(0, ...command(port, upstream)), url)
    const [direct, proxied] = await Promise.all([upstream, url].map(async (each) => (await fetch(each)).text()))
    if (proxied !== direct) throw new Error(`The proxy answered ${proxied} in place of ${direct}.`)
    await load(url, 6)
    return load(url, 6)
  }
})

const inNode = (name: string): Contender =>
  proxy((port, upstream) => [...node("proxy/servers.ts"), name, String(port), upstream])

const nginx = (port: number, upstream: string): ReadonlyArray<string> => {
  const file = scratchFile("nginx.conf")
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`)
  writeFileSync(
    file,
    `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; keepalive_requests 10000000; ${temporary.join(" ")}
      upstream api { server ${new URL(upstream).host}; keepalive 128; keepalive_requests 10000000; }
      server { listen 127.0.0.1:${port}; location / { proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection ""; } }
    }`
  )
  return ["nginx", "-e", "stderr", "-p", dirname(file), "-c", file]
}

const [SEAWALL, FASTIFY] = ["Seawall, with five policies", "@fastify/http-proxy"]

export const suite: Suite = {
  title: "small JSON through a proxy on one core, over 64 connections",
  rounds: 9,
  contenders: {
    [SEAWALL]: inNode("seawall"),
    [FASTIFY]: inNode("fastify"),
    "http-proxy": inNode("http-proxy"),
    "bare Node with undici": inNode("undici"),
    nginx: proxy(nginx, "nginx")
  },
  targets: (median) => [
    { claim: "rate, over Fastify's", ratio: median(SEAWALL, "requests/s") / median(FASTIFY, "requests/s"), atLeast: 1 },
    { claim: "p99, over Fastify's", ratio: median(SEAWALL, "p99 ms") / median(FASTIFY, "p99 ms"), atMost: 1 }
  ]
}
