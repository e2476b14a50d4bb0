/** Clients that check every response, some of whom leave at the worst moments. */
import { Agent, type IncomingMessage, request } from "node:http"
import { setTimeout as sleep } from "node:timers/promises"
import { below, pick, type Tally } from "./tally.ts"
import { bodyFor } from "./upstreams.ts"

const LANES = 64
/** A lane waits this long between requests, which bounds their number. */
const PAUSE = 10
/** Far beyond every deadline in the gateway's file. */
const PATIENCE = 20_000

const manners = { stays: 94, "leaves while waiting": 2, "leaves in the upload": 2, "leaves in the answer": 2 }
const routes = { payments: 35, search: 25, catalog: 30, guest: 10 }
const UPLOAD = "x".repeat(4096)

export const clientFaults: ReadonlyArray<string> = Object.keys(manners).flatMap((manner) =>
  manner === "stays" ? [] : `client ${manner}`
)

/** What became of a request whose response was complete. */
const judge = (path: string, { statusCode, headers }: IncomingMessage, body: string): string => {
  if (statusCode === 200) return body === bodyFor(path) ? "answered 200" : "wrong answers"
  if (headers["content-type"] !== "application/problem+json") {
    return statusCode === 503 ? "answered with the upstream's 5xx" : "wrong answers"
  }
  const { code } = JSON.parse(body) as { readonly code: string }
  return statusCode === 500 ? "wrong answers" : `answered ${code}`
}

/** Makes one request, and returns what became of it. */
const send = (url: string, agent: Agent): Promise<string> =>
  new Promise((resolve) => {
    const [route, manner] = [pick(routes), pick(manners)]
    // Half go to a few hot paths, and half to ones that are never seen again.
    const id = below(2) === 0 ? below(20) : below(1e12)
    const path = `/${route}/${id}`
    const uploads = manner === "leaves in the upload" || (route === "payments" && below(2) === 0)
    const headers = {
      ...(route === "payments" && { "x-tenant": below(10) === 0 ? "greedy" : below(1e12) }),
      ...(uploads && { "content-length": UPLOAD.length, "idempotency-key": below(1e12) }),
      ...(below(50) === 0 && { "x-deadline-ms": 20 })
    }
    const outgoing = request(url + path, { agent, method: uploads ? "POST" : "GET", headers })
    const end = (outcome: string) => {
      clearTimeout(timer)
      resolve(outcome)
    }
    const leave = (outcome: string) => {
      end(outcome)
      outgoing.destroy()
    }
    const timer =
      manner === "leaves while waiting" || manner === "leaves in the upload"
        ? setTimeout(leave, 1 + below(20), `client ${manner}`)
        : setTimeout(leave, PATIENCE, "requests never answered")

    outgoing.on("error", () => end("cut off"))
    outgoing.on("response", (response) => {
      let body = ""
      response.on("error", () => end("cut off"))
      if (manner === "leaves in the answer") return leave(`client ${manner}`)
      response.setEncoding("latin1").on("data", (chunk: string) => (body += chunk))
      response.on("end", () => (outgoing.writableEnded ? end : leave)(judge(path, response, body)))
    })
    if (manner === "leaves in the upload") outgoing.write(UPLOAD.slice(0, 100))
    else outgoing.end(uploads ? UPLOAD : undefined)
  })

/** Sends requests for `millis`, and then closes every connection. */
export const runClients = async (url: string, millis: number, tally: Tally): Promise<void> => {
  const agent = new Agent({ keepAlive: true })
  const until = performance.now() + millis
  const lane = async () => {
    for (let sent = 0; sent < millis / PAUSE && performance.now() < until; sent++) {
      tally.add("requests")
      tally.add(await send(url, agent))
      await sleep(PAUSE)
    }
  }
  await Promise.all(Array.from({ length: LANES }, lane))
  agent.destroy()
}
