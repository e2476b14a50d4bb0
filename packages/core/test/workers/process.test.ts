import { execFile, execFileSync } from "node:child_process"
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync
} from "node:fs"
import { tmpdir } from "node:os"
import { delimiter, join } from "node:path"
import { pathToFileURL } from "node:url"
import { promisify } from "node:util"
import { afterAll, beforeAll, describe, expect, it } from "vitest"

const core = join(import.meta.dirname, "../..")
const modules = join(core, "../../node_modules")
const app = join(import.meta.dirname, "fixtures/app.mjs")

/** Runs the program to its end. A thread or a timer left behind would keep it from ending. */
const expectCleanRun = async (node, args, signal) => {
  const { stdout, stderr } = await promisify(execFile)(node, args, { signal })
  expect(JSON.parse(stdout)).toEqual({
    sum: 6,
    moved: true,
    again: true,
    exitCode: 9,
    spawned: 3,
    died: 1,
    terminated: 1
  })
  expect(stderr).toContain("released\n")
}

describe("a program that uses an executor does its work and exits", () => {
  it("from the sources", ({ signal }) => expectCleanRun(process.execPath, ["--conditions=seawall-source", app], signal))

  describe("from the built package", () => {
    let project

    beforeAll(() => {
      project = mkdtempSync(join(tmpdir(), "seawall-built-"))
      const installed = join(project, "node_modules/@seawall/core")
      mkdirSync(installed, { recursive: true })
      copyFileSync(join(core, "package.json"), join(installed, "package.json"))
      copyFileSync(app, join(project, "app.mjs"))
      symlinkSync(join(modules, "effect"), join(project, "node_modules/effect"))
      const config = {
        extends: join(core, "tsconfig.build.json"),
        compilerOptions: {
          outDir: join(installed, "dist"),
          noCheck: true,
          composite: false,
          declarationMap: false,
          types: []
        }
      }
      writeFileSync(join(project, "tsconfig.json"), JSON.stringify(config))
      execFileSync(join(modules, ".bin/tsc"), ["--project", project])
    }, 120_000)

    afterAll(() => rmSync(project, { recursive: true }))

    const majorOf = (node) => parseInt(execFileSync(node, ["--print", "process.versions.node"], { encoding: "utf8" }))
    const onPath = process.env.PATH.split(delimiter).map((directory) => join(directory, "node"))
    const nodes = new Map(
      [...onPath.filter(existsSync), process.execPath].map((node) => [majorOf(node), realpathSync(node)])
    )

    // Core supports older versions than its tools do, so every one that this machine has is tried.
    for (const [major, node] of nodes) {
      if (major >= 20) it(`on Node ${major}`, ({ signal }) => expectCleanRun(node, [join(project, "app.mjs")], signal))
    }

    it("when it is started with --input-type", ({ signal }) => {
      const code = `import ${JSON.stringify(pathToFileURL(join(project, "app.mjs")))}`
      return expectCleanRun(process.execPath, ["--input-type=module", "--eval", code], signal)
    })
  })
})
