import { DatabaseSync } from "node:sqlite"
import { Runs } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Effect } from "effect"
import { expect } from "vitest"
import { seawallKernel } from "./process.ts"
import { copyOfStore } from "./storedRuns.ts"

export const JOB = ["--module", "test/fixtures/runs-0.1/job.ts"]

/** The `runs` command of `program` on one store, and direct access to that store. */
export const onStore = (path = copyOfStore(), program = seawallKernel) => {
  const start = (command, ...args) => program("runs", command, "--store", path, ...args)
  const runs = (...args) => start(...args).exited
  const direct = (effect) => Effect.runPromise(Effect.provide(effect, SqliteStore.layer({ path })))
  const text = async (...args) => {
    const { code, stdout, stderr } = await runs(...args)
    expect([code, stderr]).toEqual([0, ""])
    return stdout
  }
  return {
    path,
    start,
    runs,
    text,
    direct,
    json: async (...args) => JSON.parse(await text(...args, "--format", "json")),
    records: async () => (await direct(Runs.list())).runs,
    sql: (statement) => {
      const database = new DatabaseSync(path)
      database.exec(statement)
      database.close()
    }
  }
}

export const jsonLines = (text) =>
  text
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line))

/** Any control character but a newline, and those that reorder text. */
export const UNSAFE = /(?!\n)[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/u

export const expectError = async (exited, message) => {
  const { code, stdout, stderr } = await exited
  expect({ code, stdout, stderr }).toEqual({ code: 1, stdout: "", stderr: expect.stringMatching(message) })
  expect(stderr).toMatch(/^.+\n$/)
  expect(stderr).not.toMatch(UNSAFE)
}
