import { globSync, readFileSync } from "node:fs"
import { dirname, join, posix, relative, sep } from "node:path"
import { describe, expect, it } from "vitest"
import { node, root } from "./support/process.ts"
import { copyOfStore } from "./support/storedRuns.ts"

const read = (file) => readFileSync(join(root, file), "utf8")
const importsOf = (file) =>
  Array.from(read(file).matchAll(/^(?:import|export|\})[^"\n]* from "([^"]+)"$/gm), ([, specifier]) => specifier)

it("core's main entry reaches only the modules that Effect marks stable", () => {
  const files = new Set(["packages/core/src/index.ts"])
  const outside = new Set()
  for (const file of files) {
    for (const specifier of importsOf(file)) {
      // `Telemetry` names an executor's stats and events, which loads none of its code.
      if (read(file).includes(`import type * as Executor from "${specifier}"`)) continue
      if (specifier.startsWith(".")) files.add(join(dirname(file), specifier))
      else outside.add(specifier)
    }
  }
  const stability = (specifier) =>
    /^effect\/[A-Z]\w+$/.test(specifier) &&
    /@stability (\w+)/.exec(read(`node_modules/effect/src/${specifier.slice(7)}.ts`))[1]
  expect(outside.size).toBeGreaterThan(10)
  expect([...outside].filter((specifier) => stability(specifier) !== "stable")).toEqual([])
})

it.each(["core", "kernel", "gateway"])(
  "%s imports only its own files, Node's, and the packages that it declares",
  (name) => {
    const { dependencies, peerDependencies } = JSON.parse(read(`packages/${name}/package.json`))
    const declared = Object.keys({ ...dependencies, ...peerDependencies })
    const allowed = (file, specifier) =>
      specifier.startsWith(".")
        ? !relative(`packages/${name}/src`, join(dirname(file), specifier)).startsWith("..")
        : specifier.startsWith("node:") || declared.some((dependency) => `${specifier}/`.startsWith(`${dependency}/`))
    const strays = globSync(`packages/${name}/src/**/*.ts`, { cwd: root }).flatMap((file) =>
      importsOf(file).flatMap((specifier) => (allowed(file, specifier) ? [] : [`${file}: ${specifier}`]))
    )
    expect(strays).toEqual([])
  }
)

describe("folders under internal/", () => {
  /**
   * The groups of folders that import each other, given pairs of a file and a file that it imports. An import counts
   * between the two folders where the paths part, and the files directly in a folder count as one more of its subfolders.
   */
  const cyclesIn = (imports) => {
    const edges = new Map()
    for (const pair of imports) {
      const [from, to] = pair.map((file) => `${posix.dirname(file)}/*`.split("/"))
      const depth = from.findIndex((part, index) => part !== to[index]) + 1
      if (depth === 0) continue
      const [source, target] = [from, to].map((parts) => parts.slice(0, depth).join("/"))
      edges.set(source, [...(edges.get(source) ?? []), target])
    }
    const reachableFrom = (folder) => {
      const reached = new Set(edges.get(folder))
      for (const each of reached) for (const next of edges.get(each) ?? []) reached.add(next)
      return reached
    }
    const groups = Array.from(edges.keys(), (folder) =>
      [...reachableFrom(folder)]
        .filter((other) => reachableFrom(other).has(folder))
        .sort()
        .join(", ")
    )
    return [...new Set(groups)].filter((group) => group !== "")
  }

  /** The files that a source imports by a relative path, including for types and on demand. */
  const importedBy = (file, source) =>
    Array.from(source.matchAll(/\b(?:from |import ?\(?)"(\.[^"]+)"/g), ([, path]) =>
      posix.join(posix.dirname(file), path)
    )

  it.each(["core", "kernel", "gateway"])("of %s do not import each other, directly or through others", (name) => {
    const files = globSync(`packages/${name}/src/**/internal/**/*.ts`, { cwd: root }).map((file) =>
      file.replaceAll(sep, "/")
    )
    const imports = files.flatMap((file) =>
      importedBy(file, read(file))
        .filter((target) => files.includes(target))
        .map((target) => [file, target])
    )
    expect(imports.length).toBeGreaterThan(50)
    expect(cyclesIn(imports)).toEqual([])
  })

  it.each([
    ["two folders", "a/1 b/1, b/2 a/2", ["a, b"]],
    ["three folders, and not one that only imports them", "a/1 b/1, b/1 c/1, c/1 a/1, d/1 a/1", ["a, b, c"]],
    ["folders, through their subfolders", "a/x/1 b/1, b/1 a/y/1", ["a, b"]],
    ["two subfolders", "a/x/1 a/y/1, a/y/1 a/x/2", ["a/x, a/y"]],
    ["a subfolder and the files beside it", "a/1 a/x/1, a/x/1 a/2", ["a/*, a/x"]],
    ["no folders that share a dependency", "a/1 b/1, a/1 c/1, b/1 c/1, c/1 c/2, c/2 c/1", []]
  ])("the check finds a cycle among %s", (_, graph, cycles) => {
    expect(cyclesIn(graph.split(", ").map((pair) => pair.split(" ")))).toEqual(cycles)
  })

  it("the check counts every kind of import", () => {
    const source = `import type { A } from "../a/1.ts"
      import {
        b
      } from "./2.ts"
      import "./3.ts"
      export * from "./4.ts"
      const lazy = () => import("./c/5.ts")`
    expect(importedBy("x/main.ts", source)).toEqual(["a/1.ts", "x/2.ts", "x/3.ts", "x/4.ts", "x/c/5.ts"])
  })
})

describe("what a process loads", { timeout: 120_000 }, () => {
  const hook = `
    import { registerHooks } from "node:module"
    const loaded = []
    registerHooks({ load: (url, context, next) => (loaded.push(url), next(url, context)) })
    process.on("exit", () => console.error(loaded.join("\\n")))`
  const loadedBy = async (...args) => {
    const { code, stderr } = await node(["--import", `data:text/javascript,${encodeURIComponent(hook)}`, ...args])
      .exited
    expect(code, stderr).toBe(0)
    return stderr
  }
  const loadedByImport = (...entries) =>
    loadedBy("--input-type=module", "-e", entries.map((entry) => `import "${entry}"`).join("\n"))
  const YAML = "/node_modules/yaml/"

  it("no entry point of the kernel loads the YAML parser, though core's /config does", async () => {
    const { exports } = JSON.parse(read("packages/kernel/package.json"))
    const subpaths = Object.keys(exports).filter((path) => typeof exports[path] !== "string")
    const loaded = await loadedByImport(...subpaths.map((path) => `@seawall/kernel${path.slice(1)}`))
    expect(loaded).toContain("/core/src/settings/")
    expect(loaded).not.toContain(YAML)
    expect(await loadedByImport("@seawall/core/config")).toContain(YAML)
  })

  it("seawall-kernel loads neither the YAML parser nor the gateway", async () => {
    const loaded = await loadedBy("packages/kernel/bin/seawall-kernel.js", "--help")
    expect(loaded).toMatch(/cli\/internal\/checkpoint\//)
    expect(loaded).not.toContain(YAML)
    expect(loaded).not.toContain("/packages/gateway/")
  })

  it("a subcommand loads no other, and opening a SQLite store loads no Postgres driver", async () => {
    const loaded = await loadedBy("packages/gateway/bin/seawall.js", "runs", "list", "--store", copyOfStore())
    expect(loaded).toContain("/@effect/sql-sqlite-node/")
    expect(loaded).not.toMatch(/\/@effect\/sql-pg\/|cli\/internal\/checkpoint\/|gateway\/src\/Gateway\.ts/)
  })

  it("the kernel's /location loads no store, driver or command", async () => {
    const loaded = await loadedByImport("@seawall/kernel/location")
    expect(loaded).toContain("/StoreLocation.ts")
    expect(loaded).not.toMatch(/kernel\/src\/(internal|sqlite|postgres|cli)\/|\/@effect\/sql|effect\/dist\/cli\//)
  })
})
