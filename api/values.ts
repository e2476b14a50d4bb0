/** The names that exist at run time. The reports show a value as exported even where only its type is. */
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { isModuleNamespaceObject } from "node:util/types"

const namesIn = (module: object): ReadonlyArray<string> =>
  Object.entries(module).flatMap(([name, value]) =>
    isModuleNamespaceObject(value) ? namesIn(value).map((member) => `${name}.${member}`) : name
  )

/** A line for each value that the built packages export. */
export const listValues = async (packages: ReadonlyArray<string>): Promise<string> => {
  const lines = []
  for (const name of packages) {
    const { exports } = JSON.parse(readFileSync(join(import.meta.dirname, "../packages", name, "package.json"), "utf8"))
    for (const path of Object.keys(exports).filter((key) => typeof exports[key] !== "string")) {
      const entry = `@seawall/${name}${path.slice(1)}`
      lines.push(...namesIn(await import(entry)).map((value) => `${entry} ${value}\n`))
    }
  }
  return lines.toSorted().join("")
}
