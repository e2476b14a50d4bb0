import { Clock, Effect } from "effect"
import { TestClock } from "effect/testing"
import { behindProxy, from, gatewayWith, untilFinished, upstream } from "../routing/support.ts"

const START = Date.UTC(2030, 0, 1)
export const dateAt = (seconds) => new Date(START + seconds * 1000).toUTCString()

/**
 * A pool with a cache, on a clock that `wait` moves. The upstream's responses are numbered, and have the `status` and the
 * headers that `respond` is or returns. They have no date unless it says so.
 */
export const cached = async (respond, pool = {}) => {
  const service = await upstream((response, seen, number) => {
    const given = typeof respond === "function" ? respond(seen.headers, number, response) : respond
    if (given === undefined) return
    const { status = 200, ...headers } = given
    response.sendDate = false
    response.writeHead(status, headers).end(`answer ${number}`)
  })
  const clock = await untilFinished(TestClock.make())
  await Effect.runPromise(clock.setTime(START))
  const config = (keys) => ({
    ...behindProxy,
    listen: "127.0.0.1:0",
    drainTimeout: 0,
    pools: { main: { targets: [service.url], ...("coalesce" in keys ? {} : { cache: {} }), ...keys } },
    routes: [{ path: "/", pool: "main" }]
  })
  const { send, reload, pools } = await gatewayWith(Clock.Clock, clock, config(pool))
  const get = (headers = {}, path = "/", method = "GET") => send(path, { headers, method })
  return {
    service,
    send,
    get,
    /** The numbers of the responses to some requests, one after another. */
    async numbers(...requests) {
      const all = []
      for (const headers of requests) all.push(Number((await get(headers)).text.slice("answer ".length)))
      return all
    },
    wait: (seconds) => Effect.runPromise(clock.adjust(seconds * 1000)),
    change: (keys) => Effect.runPromise(reload(config(keys))),
    stats: () => Effect.runSync(pools)[0].cache
  }
}

export const control = (value) => ({ "cache-control": value })
export const minute = control("max-age=60")
export const told = ({ status, text, headers }) => [status, text, headers["cache-status"]]
const at = (address, headers) => from(address, headers).headers
export const [A, B] = [at("203.0.113.1"), at("203.0.113.2")]
