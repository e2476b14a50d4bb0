import * as fs from "node:fs"
import { join } from "node:path"
import { Runs } from "@seawall/kernel"
import { StoreLocation } from "@seawall/kernel/location"
import { Effect } from "effect"
import { describe, expect, it } from "vitest"
import { scratchFolder } from "../../../../test/support/process.ts"

const list = (...args) => Effect.provide(Runs.list(), StoreLocation.layer(...args))
const errorOf = (effect) => Effect.runPromise(Effect.flip(effect))

describe("StoreLocation", () => {
  it("does not take text that may hold a password for a path, and accepts every ordinary path", () => {
    const invalid = ["", " postgres://a", "postgres:a", "postgresql//a", "pg://a", "me:hush@db/x", "host=a password=b"]
    const paths = ["postgres.db", "postgres/runs.db", "node_modules/@a/runs.db", "C:\\a@b\\runs.db", "12:00.db"]
    expect([...invalid, ...paths].filter(StoreLocation.findProblem)).toEqual(invalid)
  })

  it("describes a path as it is, and a URL without its password", async () => {
    const described = Effect.forEach(["a/runs.db", "postgres://me:hush@127.0.0.1:5433/shop"], StoreLocation.describe)
    expect(await Effect.runPromise(described)).toEqual(["a/runs.db", "postgres://me@127.0.0.1:5433/shop"])
  })

  it.each(["mysql://me:hush@127.0.0.1/shop", "postgres://me:1/hush@127.0.0.1/shop"])(
    "fails to open %s, and does not quote it",
    async (location) => {
      const { _tag, message } = await errorOf(list(location))
      expect([_tag, message]).toEqual(["RunStoreError", expect.stringMatching(/^The store must (?!.*hush)/)])
    }
  )

  it("creates a SQLite file unless an option forbids it", async () => {
    const path = join(scratchFolder(), "runs.db")
    for (const options of [{ create: false }, { readOnly: true }]) {
      expect((await errorOf(list(path, options))).message).toContain("does not exist")
    }
    expect(fs.existsSync(path)).toBe(false)
    expect((await Effect.runPromise(list(path))).runs).toEqual([])
    expect(fs.existsSync(path)).toBe(true)
  })
})
