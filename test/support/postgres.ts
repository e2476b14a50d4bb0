/** The system's Postgres as a server for tests, on a free loopback port. */
import { PgClient } from "@effect/sql-pg"
import { Effect, Redacted } from "effect"
import { execFileSync, spawn } from "node:child_process"
import { once } from "node:events"
import * as fs from "node:fs"
import { join } from "node:path"
import { afterAll, beforeAll, beforeEach, onTestFinished, TestRunner } from "vitest"
import { findPostgres, POSTGRES_NEEDED } from "./lookup.ts"
import { freePort } from "./ports.ts"
import { copyAsStandby, makeData, makeFolder, PASSWORD, runAs, USER } from "./postgresFiles.ts"
import { skipAloud, skipOrFail } from "./programs.ts"

export { PASSWORD, USER }

const installed = findPostgres()
const LACK = `there is no ${POSTGRES_NEEDED}`

/** Runs one statement on a connection of its own, and returns its rows. */
export const query = (url, text, values = []) =>
  PgClient.PgClient.use((sql) => sql.unsafe(text, values)).pipe(
    Effect.provide(PgClient.layer({ url: Redacted.make(url), connectTimeout: "1 minute" })),
    Effect.runPromise
  )

const parentOf = (pid) => {
  try {
    return Number(fs.readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1).split(" ")[1])
  } catch {
    return undefined
  }
}

/** Each of the server's processes has a group of its own, so they must be found one by one. */
const childrenOf = (pid) =>
  process.platform === "linux"
    ? fs.readdirSync("/proc").filter((name) => /^\d+$/.test(name) && parentOf(name) === pid)
    : execFileSync("pgrep", ["-P", String(pid)], { encoding: "utf8" }).match(/\d+/g)

const signalAll = (child, signal) => {
  // Stopped, it starts no more children while they are listed.
  child.kill("SIGSTOP")
  for (const pid of childrenOf(child.pid)) {
    try {
      process.kill(Number(pid), signal)
    } catch {
      // It has just ended.
    }
  }
  child.kill(signal)
}

/** Waits for its input to close, which happens however this process ends, and then clears up. */
const KEEPER = `
  while read -r line; do pid=$line; done
  if [ -n "$pid" ] && kill -QUIT "$pid" && kill -CONT "$pid"; then
    for _ in $(seq 100); do [ -e "$1/data/postmaster.pid" ] && sleep 0.1; done
  fi
  rm -rf "$1"`

/** Starts a server with these settings of postgresql.conf, or a standby of `primary`. The caller must `close` it. */
export const startPostgres = async (settings = {}, primary = undefined) => {
  if (installed === undefined) throw new Error(`This needs ${POSTGRES_NEEDED}.`)
  const folder = makeFolder()
  const keeper = spawn("sh", ["-c", KEEPER, "sh", folder], { detached: true, stdio: ["pipe", "ignore", "ignore"] })
  const cleared = once(keeper, "exit")
  let [port, child, data, log, databases, killed] = [await freePort(), undefined, undefined, "", 0, false]

  const launch = () => {
    const all = {
      port,
      listen_addresses: "127.0.0.1",
      // Relative to the data folder, since a long path would stop the server.
      unix_socket_directories: "..",
      // Files in the data folder, where the default would leave some in /dev/shm after a kill.
      dynamic_shared_memory_type: "mmap",
      // Otherwise recovery begins by syncing every file of the copy, one at a time.
      ...(process.platform === "linux" ? { recovery_init_sync_method: "syncfs" } : {}),
      ...settings
    }
    const flags = Object.entries(all).flatMap(([name, value]) => ["-c", `${name}=${value}`])
    const options = { ...runAs, cwd: folder, env: { LC_ALL: "C" }, stdio: ["ignore", "ignore", "pipe"] }
    child = spawn(join(installed.bin, "postgres"), ["-D", data, ...flags], options)
    keeper.stdin.write(`${child.pid ?? ""}\n`)
    log = ""
    return new Promise((resolve, reject) => {
      child.stderr.setEncoding("utf8").on("data", (text) => {
        log = (log + text).slice(-100_000)
        if (/ready to accept (read-only )?connections/.test(log)) resolve(true)
      })
      child.on("error", reject).on("exit", () => keeper.stdin.writable && keeper.stdin.write("\n"))
      child.on("close", () => {
        child = undefined
        resolve(false)
      })
    })
  }

  const start = async (mayMove = false) => {
    if (child !== undefined) return
    // Someone else may have the port for a moment, and the processes of a killed server take time to go.
    for (let tries = 0; !(await launch()); tries++) {
      if (tries === 100 || !/in use|already exists/.test(log)) throw new Error(`Postgres did not start:\n${log}`)
      if (mayMove) port = await freePort()
      await new Promise((resolve) => setTimeout(resolve, 100))
    }
    killed = false
  }

  const end = async (send) => {
    if (child === undefined) return
    const closed = once(child, "close")
    send()
    await closed
  }
  const shutDown = (signal) => end(() => (signalAll(child, "SIGCONT"), child.kill(signal)))
  const urlOf = (database) => `postgres://${USER}:${PASSWORD}@127.0.0.1:${port}/${database}`

  const close = async () => {
    // Only a new server frees the shared memory of a killed one.
    if (killed) await start(true)
    await shutDown("SIGQUIT")
    keeper.stdin.end()
    await cleared
  }

  try {
    data = await (primary ? copyAsStandby(installed, folder, primary.url) : makeData(installed, folder))
    await start(true)
  } catch (error) {
    keeper.stdin.end()
    await cleared
    throw error
  }

  return {
    port,
    /** It holds the server's Unix socket. */
    folder,
    /** The folder of its programs. */
    bin: installed.bin,
    /** The URL of the database `postgres`, with the password. */
    url: urlOf("postgres"),
    /** Makes an empty database and returns its URL. `clauses` are those of CREATE DATABASE. */
    database: async (clauses = "") => {
      const name = `test_${++databases}`
      await query(urlOf("postgres"), `CREATE DATABASE ${name} TEMPLATE template0 ${clauses}`)
      return urlOf(name)
    },
    /** A fast shutdown, which ends every session. */
    stop: () => shutDown("SIGINT"),
    /** SIGKILL to every process of the server. */
    kill: () => end(() => ((killed = true), signalAll(child, "SIGKILL"))),
    /** Starts it again on the same port, and waits until it has recovered. */
    start: () => start(),
    restart: () => shutDown("SIGINT").then(() => start()),
    /** Until `thaw`, its connections stay open and nothing responds. */
    freeze: () => signalAll(child, "SIGSTOP"),
    thaw: () => signalAll(child, "SIGCONT"),
    log: () => log,
    close
  }
}

/**
 * Without Postgres, skips the running test, or fails it under `CI=true`. A server older than `major` only skips it, since
 * CI has whichever version its system has.
 */
export const needPostgres = (major = 0) => {
  const { context, name } = TestRunner.getCurrentTest()
  if (installed === undefined) skipOrFail(context, name, LACK)
  if (installed.major < major) skipAloud(context, name, `it needs Postgres ${major}, and this is ${installed.version}`)
}

/** A server for one test, which it may stop or kill. Without Postgres the test ends here, as with `needPostgres`. */
export const postgresForTest = async (settings, primary) => {
  needPostgres()
  const server = await startPostgres(settings, primary)
  onTestFinished(server.close, 60_000)
  return server
}

/**
 * A server for all the tests of a file or a `describe`. The object is filled in, and given to `prepare`, before the first
 * of them. Without Postgres they are all skipped, or fail under `CI=true`.
 */
export const postgresForFile = (prepare) => {
  const server = {}
  if (installed === undefined) beforeEach((context) => skipOrFail(context, context.task.file.name, LACK))
  else {
    beforeAll(async () => {
      Object.assign(server, await startPostgres())
      await prepare?.(server)
    }, 120_000)
    afterAll(() => server.close?.(), 60_000)
  }
  return server
}
