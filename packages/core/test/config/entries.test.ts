import { readFileSync } from "node:fs"
import { expect, it } from "vitest"

/** The packages that an entry point reaches through its own files. */
const packagesOf = (entry) => {
  const files = new Set([new URL(entry, import.meta.url).href])
  const packages = new Set()
  for (const file of files) {
    for (const [line, name] of readFileSync(new URL(file), "utf8").matchAll(/^(?:import|export|\}).* from "(.+)"$/gm)) {
      // `Telemetry` names an executor's stats and events, which loads none of its code.
      if (line.startsWith("import type * as Executor ")) continue
      if (name.startsWith(".")) files.add(new URL(name, file).href)
      else packages.add(name.split(/[/:]/)[0])
    }
  }
  return [...packages].sort()
}

it("only the config entry needs a YAML parser or Node", () => {
  expect(packagesOf("../../src/index.ts")).toEqual(["effect"])
  expect(packagesOf("../../src/config/index.ts")).toEqual(["effect", "node", "yaml"])
})
