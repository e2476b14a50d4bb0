/** The system's PgBouncer in transaction mode, in front of a server for tests. */
import { spawn } from "node:child_process"
import { once } from "node:events"
import * as fs from "node:fs"
import { join } from "node:path"
import { onTestFinished, TestRunner } from "vitest"
import { findProgram } from "./lookup.ts"
import { freePort } from "./ports.ts"
import { PASSWORD, runAs, USER } from "./postgresFiles.ts"
import { skipOrFail } from "./programs.ts"

/** Debian puts it off most users' PATH. */
const program = findProgram("pgbouncer") ?? ["/usr/sbin/pgbouncer"].find((path) => fs.existsSync(path))

/** Starts a pooler for one test, and returns the function that makes a URL of the server go through it. */
export const poolerForTest = async (server, poolSize) => {
  const { context, name } = TestRunner.getCurrentTest()
  if (program === undefined) skipOrFail(context, name, "pgbouncer is not on the PATH")
  const port = await freePort()
  const [users, file] = [join(server.folder, "users.txt"), join(server.folder, `pgbouncer-${port}.ini`)]
  const lines = [
    "[databases]",
    `* = host=127.0.0.1 port=${server.port}`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = scram-sha-256",
    `auth_file = ${users}`,
    "pool_mode = transaction",
    `default_pool_size = ${poolSize}`,
    // Each transaction gets another server connection than the last, as under load.
    "server_round_robin = 1"
  ]
  fs.writeFileSync(users, `"${USER}" "${PASSWORD}"\n`)
  fs.writeFileSync(file, `${lines.join("\n")}\n`)
  for (const path of [users, file]) fs.chmodSync(path, 0o644)

  const child = spawn(program, [file], { ...runAs, cwd: server.folder, stdio: ["ignore", "ignore", "pipe"] })
  const closed = once(child, "close")
  onTestFinished(() => (child.kill("SIGKILL"), closed))
  let log = ""
  const isUp = await new Promise((resolve) => {
    child.stderr.setEncoding("utf8").on("data", (text) => (log += text).includes("process up") && resolve(true))
    void closed.then(() => resolve(false))
  })
  if (isUp) return (url) => Object.assign(new URL(url), { port }).href
  if (log.includes("in use")) return poolerForTest(server, poolSize)
  throw new Error(`PgBouncer did not start:\n${log}`)
}
