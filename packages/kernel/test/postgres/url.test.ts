import { PgClient } from "@effect/sql-pg"
import { describe, expect, it } from "@effect/vitest"
import { PostgresStore } from "@seawall/kernel/postgres"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import { join } from "node:path"
import { promisify } from "node:util"
import { PASSWORD, postgresForFile, query, USER } from "./support.ts"

const server = postgresForFile(async () => {
  await query(server.url, "CREATE ROLE \"a+b@c\" LOGIN PASSWORD 'a+b c@=/'")
  await query(server.url, "CREATE ROLE plus LOGIN PASSWORD 'a+b'")
  for (const name of ["a+b", "a b", "é", USER]) await query(server.url, `CREATE DATABASE "${name}"`)
})

const SESSION = `SELECT concat_ws('|', current_user, current_database(), coalesce(host(inet_server_addr()), 'socket'),
  nullif(nullif(current_setting('application_name'), 'psql'), 'seawall'), current_setting('search_path')) AS session`

const ours = (url) =>
  PgClient.PgClient.use((sql) => sql.unsafe(SESSION)).pipe(
    Effect.map(([{ session }]) => session),
    Effect.provide(PostgresStore.layerClient({ url })),
    Effect.runPromise
  )

const psql = async (url) => {
  const env = { HOME: server.folder, PGCLIENTENCODING: "UTF8" }
  const { stdout } = await promisify(execFile)(join(server.bin, "psql"), ["-XAtwc", SESSION, url], { env })
  return stdout.trimEnd()
}

const filled = (template) =>
  template
    .replaceAll("LOGIN", `${USER}:${PASSWORD}`)
    .replaceAll("PASSWORD", PASSWORD)
    .replaceAll("PORT", server.port)
    .replaceAll("%FOLDER", encodeURIComponent(server.folder))
    .replaceAll("FOLDER", server.folder)

describe("a URL", () => {
  it.each([
    "postgresql://LOGIN@/postgres?host=FOLDER&port=PORT",
    "postgresql://LOGIN@:PORT/postgres?host=FOLDER",
    "postgresql://LOGIN@%FOLDER:PORT/postgres",
    "postgresql:///postgres?host=%FOLDER&port=PORT&user=tester&password=PASSWORD",
    "postgresql://LOGIN@/postgres?host=FOLDER&port=PORT&sslmode=require",
    "postgresql://LOGIN@/postgres?host=FOLDER&port=PORT&sslmode=verify-full&sslrootcert=missing.pem",
    "postgres://plus@127.0.0.1:PORT/postgres?password=a+b",
    "postgres://plus:a+b@127.0.0.1:PORT/a+b",
    "postgres://plus:wrong@127.0.0.1:PORT/postgres?password=a%2Bb&dbname=a+b",
    "postgres://a+b%40c:a+b%20c%40=%2F@127.0.0.1:PORT/a%20b",
    "postgres://127.0.0.1:PORT/%C3%A9?user=a+b@c&password=a+b%20c@%3D/",
    "postgres://LOGIN@127.0.0.1:PORT",
    "postgres://LOGIN@127.0.0.1:PORT/",
    "postgres://LOGIN@127.0.0.1:PORT?dbname=postgres&dbname=a%20b",
    "postgres://LOGIN@localhost:PORT/postgres?host=127.0.0.1&application_name=a+b%20c",
    "postgres://LOGIN@/postgres?hostaddr=127.0.0.1&port=PORT",
    "postgres://LOGIN@%FOLDER:PORT/postgres?hostaddr=127.0.0.1",
    "postgres://LOGIN@127.0.0.1:PORT/postgres?options=-c%20search_path%3Da,b",
    "postgres://LOGIN@127.0.0.1:PORT/postgres?options=-csearch_path%3Da+b",
    "postgres://LOGIN@127.0.0.1:PORT/postgres?connect_timeout=0&target_session_attrs=read-write&"
  ])("%s leads where psql goes", async (template) => {
    expect(await ours(filled(template))).toBe(await psql(filled(template)))
  })

  it("may still have + for the spaces in options, as forms write them", async () => {
    const search = new URLSearchParams({ options: "-c search_path=a -c jit=off" })
    expect(await ours(`${server.url}?${search}`)).toMatch(/\|a$/)
  })

  it.each([
    "postgres://LOGIN@h1,h2/shop",
    "postgres://LOGIN@h1:5432,h2:5433/shop",
    "postgres://LOGIN@[::1]:5432,[::1]:5433/shop",
    "postgres://LOGIN@h1%2Ch2/shop",
    "postgres://LOGIN@/shop?host=h1,h2",
    "postgres://LOGIN@/shop?hostaddr=127.0.0.1,127.0.0.1",
    "postgres://LOGIN@h1/shop?port=5432,5433"
  ])("%s is refused for its several hosts", (template) => {
    expect(PostgresStore.describeUrl(filled(template)).failure).toContain("several hosts are not supported")
  })

  it.each(["port=0", "hostaddr=db", "connect_timeout=1s", "pgbouncer=maybe", "seawall_schema=%C3%A9"])(
    "with %s is refused by that key's name",
    (pair) => expect(PostgresStore.describeUrl(`${server.url}?${pair}`).failure).toContain(pair.split("=")[0])
  )
})
