/** `client.ts URL ROUTES REQUESTS` spreads requests over a gateway's routes, on 32 connections. All must succeed. */
import { Pool } from "undici"

const [url = "", routes = "", requests = ""] = process.argv.slice(2)
const pool = new Pool(url)
let sent = 0

const lane = async () => {
  while (sent < Number(requests)) {
    const path = `/api/service-${(sent++ * 611_953) % Number(routes)}/items/1042`
    const { statusCode, body } = await pool.request({ method: "GET", path })
    await body.dump()
    if (statusCode !== 200) throw new Error(`${path} gave ${statusCode}.`)
  }
}

await Promise.all(Array.from({ length: 32 }, lane))
await pool.close()
