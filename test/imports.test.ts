import { globSync, readFileSync } from "node:fs"
import { dirname, join, relative } from "node:path"
import { expect, it } from "vitest"
import { root } from "./support/process.ts"

const read = (file) => readFileSync(join(root, file), "utf8")
const importsOf = (file) =>
  Array.from(read(file).matchAll(/^(?:import|export|\})[^"\n]* from "([^"]+)"$/gm), ([, specifier]) => specifier)

it("core's main entry reaches only the modules that Effect marks stable", () => {
  const files = new Set(["packages/core/src/index.ts"])
  const outside = new Set()
  for (const file of files) {
    for (const specifier of importsOf(file)) {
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
