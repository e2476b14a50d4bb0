import { once } from "node:events"
import http from "node:http"
import https from "node:https"
import net from "node:net"
import tls from "node:tls"
import { onTestFinished, vi } from "vitest"

/** Waits, for as long as it takes, until a function stops throwing. */
export const eventually = (check) => vi.waitFor(check, { timeout: 30_000, interval: 5 })

/** Has a server listen on loopback until the test ends. */
export const serve = async (server, host = "127.0.0.1") => {
  const sockets = new Set()
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {})))
  await once(server.listen(0, host), "listening")
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  const { port } = server.address()
  const scheme = server instanceof tls.Server ? "https" : "http"
  return { url: `${scheme}://${net.isIPv6(host) ? `[${host}]` : host}:${port}`, port, sockets, server }
}

/**
 * An upstream that lists the requests it gets in `seen`. Each is given to `handle(response, seen, number)` once its body
 * is in. With `{ early: true }`, that is as soon as its headers are, and the body is left for `seen.request` to read.
 * `host` is the address to listen on, and `tls` makes it an HTTPS server with those options.
 */
export const upstream = async (handle = (response) => response.end("ok"), { early = false, host, tls } = {}) => {
  const seen = []
  const server = (tls ? https : http).createServer({ keepAliveTimeout: 120_000, ...tls }, (request, response) => {
    const { method, url, headers, rawHeaders } = request
    const entry = { method, url, headers, rawHeaders, request, response, body: undefined, closed: false }
    const number = seen.push(entry)
    response.on("close", () => (entry.closed = true))
    if (early) return handle(response, entry, number)
    const chunks = []
    request.on("data", (chunk) => chunks.push(chunk))
    request.on("end", () => {
      entry.body = Buffer.concat(chunks)
      handle(response, entry, number)
    })
  })
  return { ...(await serve(server, host)), seen }
}

export const hang = () => {}

/** A handler that sends one status for each request, and repeats the last. */
export const statuses =
  (...codes) =>
  (response, _, number) =>
    response.writeHead(codes[Math.min(number, codes.length) - 1]).end(`answer ${number}`)

/** An upstream that responds to any request with exactly these bytes, and closes. */
export const rawUpstream = (text) =>
  serve(net.createServer((socket) => socket.once("data", () => socket.end(text, "latin1"))))

/** A URL that refuses connections. Its port is in use by a connected socket, so that no other test can take it. */
export const deadUrl = async () => {
  const { url } = await serve(net.createServer())
  const holder = net.connect({ port: Number(new URL(url).port), host: "127.0.0.1", localAddress: "127.0.0.1" })
  await once(holder, "connect")
  onTestFinished(() => holder.destroy())
  return `http://127.0.0.1:${holder.localPort}`
}

/** Begins a request, with its path exactly as given. `response` resolves when the headers are in. */
export const open = (url, path = "/", { method = "GET", headers = {}, agent = false, tls } = {}) => {
  const request = (url.startsWith("https") ? https : http).request(url, { path, method, headers, agent, ...tls })
  const response = new Promise((resolve, reject) => request.on("response", resolve).on("error", reject))
  response.catch(() => {})
  return { request, response }
}

/** Reads a response to its end. It rejects if the body is truncated. */
export const read = async (response) => {
  const body = Buffer.concat(await response.toArray())
  const { statusCode: status, statusMessage, headers, rawHeaders } = response
  const json = headers["content-type"]?.includes("json") && body.length > 0 ? JSON.parse(body) : undefined
  return { status, statusMessage, headers, rawHeaders, body, text: body.toString(), json }
}

export const send = async (url, path, options = {}) => {
  const { request, response } = open(url, path, options)
  request.end(options.body)
  return read(await response)
}

/** Writes bytes to a server. `received()` is what has come back so far, and `closed` resolves to the error that ended it. */
export const rawClient = (url, text, options = {}) => {
  const address = { port: Number(new URL(url).port), host: "127.0.0.1", ...options }
  const socket = url.startsWith("https") ? tls.connect(address) : net.connect(address)
  let received = ""
  let failure
  socket.on("data", (chunk) => (received += chunk.toString("latin1"))).on("error", (error) => (failure = error))
  socket.write(text, "latin1")
  onTestFinished(() => socket.destroy())
  return {
    socket,
    received: () => received,
    closed: new Promise((resolve) => socket.on("close", () => resolve(failure)))
  }
}
