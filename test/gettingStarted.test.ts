/** The programs of docs/start/getting-started.md, run as the page says, against what the page shows. */
import { Gateway } from "@seawall/gateway"
import { Effect } from "effect"
import { mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { expect, it } from "vitest"
import { eventually, send, upstream } from "./support/http.ts"
import { node, root, scratchFolder } from "./support/process.ts"

const page = readFileSync(join(root, "docs/start/getting-started.md"), "utf8")

/** A folder with each block that begins with a file's name, inside the checkout so that imports resolve. */
const project = (adjust = (code) => code) => {
  mkdirSync(join(root, ".scratch"), { recursive: true })
  const cwd = scratchFolder(join(root, ".scratch"))
  for (const [, code, file] of page.matchAll(/^```(?:ts|yaml)\n((?:\/\/|#) ([\w.]+)\n.*?)^```$/gms))
    writeFileSync(join(cwd, file), adjust(code))
  return cwd
}

/** What the page shows after each use of a command. */
const shown = (command) =>
  page
    .split(`$ ${command}\n`)
    .slice(1)
    .map((rest) => rest.slice(0, rest.search(/^(\$ |\^C|```)/m)))

it.each(["charge.ts", "promises.ts"])("%s prints what the page shows", async (file) => {
  const [stdout] = shown(`node ${file}`)
  expect(await node([file], { cwd: project() }).exited).toMatchObject({ code: 0, stdout })
})

it("the page's tests pass", async () => {
  const cwd = project()
  writeFileSync(
    join(cwd, "vitest.config.js"),
    `export default { ssr: { resolve: { conditions: ["seawall-source"] } } }`
  )
  const { code, stdout } = await node([join(root, "node_modules/vitest/vitest.mjs"), "run"], { cwd }).exited
  expect([code, stdout]).toEqual([0, expect.stringContaining("2 passed")])
})

it("the gateway retries the GET, and not the POST", async () => {
  let requests = 0
  const bank = await upstream((response) =>
    ++requests % 2 === 1 ? response.writeHead(503).end("busy\n") : response.end("balance: 42\n")
  )
  // Free ports, and a timeout that a busy machine does not reach.
  const cwd = project((code) =>
    code
      .replace("http://127.0.0.1:9001", bank.url)
      .replace(/:(8080|9901)$/gm, ":0")
      .replace("timeout: 500ms", "timeout: 20s")
  )
  const responses = await Gateway.makeFromFile(join(cwd, "seawall.yaml")).pipe(
    Effect.flatMap(({ url }) =>
      Effect.promise(async () => [await send(url, "/balance"), await send(url, "/charges", { method: "POST" })])
    ),
    Effect.scoped,
    Effect.runPromise
  )
  expect(responses.map(({ text }) => text)).toEqual([
    ...shown("curl http://127.0.0.1:8080/balance"),
    ...shown("curl -X POST http://127.0.0.1:8080/charges")
  ])
})

it("the order is charged once, though its process is killed after the charge", async () => {
  const cwd = project((code) => code.replace('"10 seconds"', '"100 millis"'))
  // The first process cannot ship, however late the kill comes.
  const code = readFileSync(join(cwd, "order.ts"), "utf8")
  writeFileSync(join(cwd, "first.ts"), code.replace('Console.log("Booking a van")', "Effect.never"))
  const [before, after] = shown("node order.ts")
  const first = node(["first.ts"], { cwd })
  await eventually(() => expect(first.output.stdout).toContain(before))
  const sleeps = () => {
    const store = new DatabaseSync(join(cwd, "runs.db"), { readOnly: true })
    try {
      return store.prepare("SELECT 1 FROM events WHERE type = 'SleepStarted'").all()
    } finally {
      store.close()
    }
  }
  await eventually(() => expect(sleeps()).toHaveLength(1))
  first.child.kill("SIGKILL")

  expect((await first.exited).stdout).toBe(before)
  expect(await node(["order.ts"], { cwd }).exited).toMatchObject({ code: 0, stdout: after })
})
