import { PostgresStore } from "@seawall/kernel/postgres"
import { Effect, Layer } from "effect"
import { describe, expect, it } from "vitest"
import { hidePasswords } from "../../src/cli/internal/redactPasswords.ts"
import { PASSWORD, postgresForFile, USER } from "../../../../test/support/postgres.ts"
import { node, seawallKernel } from "../../../../test/support/process.ts"
import { expectError } from "../../../../test/support/runsCommand.ts"
import { copyOfStore } from "../../../../test/support/storedRuns.ts"

const list = (url, PGPASSWORD = "") =>
  node(["packages/kernel/bin/seawall-kernel.js", "runs", "list", "--store", url], { env: { PGPASSWORD } }).exited

const expectRedacted = async (exited, message) => {
  await expectError(exited, message)
  expect((await exited).stderr).not.toContain("hush")
}

describe("the password of a store's URL", { timeout: 300_000 }, () => {
  const server = postgresForFile()

  it("is taken from the user part, the query or PGPASSWORD, and a wrong one is not printed", async () => {
    const url = await server.database()
    await Effect.runPromise(Effect.scoped(Layer.build(PostgresStore.layer({ url }))))
    const bare = url.replace(`:${PASSWORD}`, "")
    for (const args of [
      [url, "wrong"],
      [`${bare.replace("postgres:", "postgresql:")}?password=${PASSWORD}`],
      [bare, PASSWORD]
    ]) {
      expect(await list(...args)).toMatchObject({ code: 0, stderr: "" })
    }
    await expectRedacted(list(`${bare}?password=hush`), `The store ${bare} refused the login`)
    await expectRedacted(list(bare), /refused the login .* PGPASSWORD/)
  })

  it("is not printed from a URL that is malformed or in the wrong place", async () => {
    const [place, path] = [`127.0.0.1:${server.port}/postgres`, copyOfStore()]
    const url = `postgres://${USER}:hush"hush@${place}`
    await expectRedacted(list(`postgres://${USER}:1/hush@${place}`), /^--store must have any @ \/ \?/)
    await expectRedacted(list(`postgres:/${USER}:hush@${place}`), /^--store must be the path/)
    await expectRedacted(seawallKernel("runs", "list", url, "--store", path).exited, /tester:\*\*\*@127/)
    await expectRedacted(seawallKernel("runs", "show", url, "--store", path).exited, /tester:\*\*\*@127/)
    await expectRedacted(seawallKernel("runs", "verify", "--module", url, "--store", path).exited, /tester:\*\*\*@127/)
    await expectRedacted(seawallKernel("runs", "list", "--store", path, `--limit=${url}`).exited, "--limit")
  })
})

describe("a password", () => {
  it.each([
    ["postgres://me:hush@db/x", 'no "postgres://me:hush@db/x".', 'no "postgres://me:***@db/x".'],
    ["--to=pg://me:h@u/s#h@db", "pg://me:h@u/s#h@db", "pg://me:***@db"],
    ["postgres:/me:hush@db", "/cwd/postgres:/me:hush@db", "/cwd/postgres:/me:***@db"],
    ["postgres//me:hush@db", "postgres//me:hush@db", "postgres//me:***@db"],
    ["postgres:me:hush@db", "postgres:me:hush@db", "postgres:me:***@db"],
    ["postgres://me:hu//sh@db", "/cwd/postgres:/me:hu/sh@db", "/cwd/postgres:/me:***@db"],
    ["postgres://:hush@db", "postgres://:hush@db: hm", "postgres://:***@db: hm"],
    ["postgres://me:hush", "postgres://me:hush", "postgres://me:***"],
    ['postgres://me:h"u\u001bsh@db', String.raw`"postgres://me:h\"u\u001bsh@db"`, '"postgres://me:***@db"'],
    ["postgres://me:hushhush@db", "postgres://me:hushh...", "postgres://me:***..."],
    ["postgres://db/x?password=hu&sh&user=me", "x?password=hu&sh&user=me", "x?password=***&user=me"],
    ["postgres://me:hush@/x?host=/run", "postgres://me:hush@/x?host=/run", "postgres://me:***@/x?host=/run"],
    ["postgres://db:1/x?password=hu@sh", "postgres://db:1/x?password=hu@sh", "postgres://db:1/x?password=***"],
    ["host=db password = hush", "host=db password = hush", "host=db password =***"],
    ["postgres://me:1@db", '{"seq":1,"name":"me:1"}', '{"seq":1,"name":"me:1"}'],
    ["postgres://db:5432/x", "postgres://db:5432/x", "postgres://db:5432/x"],
    ["order:42@shop", "order:42@shop", "order:42@shop"]
  ])("given as %j, is hidden in %j and nothing else is", (argument, text, shown) => {
    expect(hidePasswords(["runs", argument])(text)).toBe(shown)
  })
})
