/** Answers every request with the same small JSON, at as little cost as can be, since it shares a core with the load. */
import { createServer } from "node:net"

const body = JSON.stringify({ id: 1042, status: "paid", amount: 1250, currency: "EUR" })
const answer = Buffer.from(
  `HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: ${body.length}\r\n\r\n${body}`
)

createServer({ noDelay: true }, (socket) => {
  // Requests have no body and are not pipelined, so one has ended when its empty line has come.
  socket.on("data", (data) => data.includes("\r\n\r\n") && socket.write(answer)).on("error", () => {})
}).listen(Number(process.argv[2]), "127.0.0.1")
