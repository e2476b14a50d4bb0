import { mkdirSync, realpathSync, symlinkSync, writeFileSync } from "node:fs"
import { delimiter, join } from "node:path"
import { afterEach, expect, it, vi } from "vitest"
import { findPostgres, findProgram } from "./support/lookup.ts"
import { scratchFolder } from "./support/process.ts"

afterEach(() => vi.unstubAllEnvs())

const setPath = (...folders) => vi.stubEnv("PATH", folders.join(delimiter))

/** Fills a folder with programs that only say their version. */
const install = (bin, version, names = ["postgres", "initdb"], mode = 0o755) => {
  mkdirSync(bin, { recursive: true })
  for (const name of names) {
    writeFileSync(join(bin, name), `#!/bin/sh\necho "${name} (PostgreSQL) ${version} (Debian 1.2-3)"\n`, { mode })
  }
  return realpathSync(bin)
}

it("a program is a file on the PATH that can be run", () => {
  const [folder, plain, real] = [scratchFolder(), scratchFolder(), install(scratchFolder(), "1", ["tool"])]
  mkdirSync(join(folder, "tool"))
  install(plain, "1", ["tool"], 0o644)
  setPath(folder, plain, real)
  expect([findProgram("other", "tool"), findProgram("other")]).toEqual([join(real, "tool"), undefined])
})

it("Postgres is the first whole one on the PATH, through links, or else Debian's newest, and never too old", () => {
  const [debian, links] = [scratchFolder(), scratchFolder()]
  const [half, old] = [install(scratchFolder(), "17.1", ["postgres"]), install(scratchFolder(), "14.9")]
  setPath(half, old, links)
  expect(findPostgres(join(debian, "missing"))).toBeUndefined()

  const [, newest] = ["15", "100", "16"].map((major) => install(join(debian, major, "bin"), `${major}.2`))
  install(join(debian, "101/bin"), "101.0", ["psql"])
  expect(findPostgres(debian)).toEqual({ bin: newest, version: "100.2", major: 100 })

  const linked = install(scratchFolder(), "19beta1")
  symlinkSync(join(linked, "postgres"), join(links, "postgres"))
  expect(findPostgres(debian)).toEqual({ bin: linked, version: "19beta1", major: 19 })
})
