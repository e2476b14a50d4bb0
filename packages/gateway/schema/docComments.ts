/** Reads the doc comments of the configuration's public types, so that each key is described in one place. */
import { fileURLToPath } from "node:url"
import { API, type Type } from "typescript/sync"

const tsconfig = fileURLToPath(new URL("../../../tsconfig.json", import.meta.url))
const source = fileURLToPath(new URL("../src/GatewayConfig.ts", import.meta.url))

/** The types that can hold options: the members of a union, the items of a list and the values of a map. */
const holdersIn = (type: Type | undefined): ReadonlyArray<Type> => {
  if (type === undefined) return []
  if (type.isUnionType()) return type.getTypes().flatMap(holdersIn)
  const item = type.isObjectType() ? (type.getNumberIndexType() ?? type.getStringIndexType()) : undefined
  return item === undefined ? [type] : holdersIn(item)
}

/** Passes `use` a function from a path of keys, such as `pools`, `cache`, `maxSize`, to the last key's doc comment. */
export const withDocComments = <A>(use: (commentAt: (path: ReadonlyArray<string>) => string) => A): A => {
  using api = new API()
  const checker = api.createSnapshot({ openProjects: [tsconfig] }).getConfiguredProject(tsconfig)?.checker
  const module = checker?.getSymbolOfSourceFile(source)
  const config = module && checker?.getMemberInModuleExports(module, "Config")
  if (checker === undefined || config === undefined) throw new Error(`Cannot find the type Config in ${source}`)

  return use((path) => {
    let symbol = config
    let type = checker.getDeclaredTypeOfSymbol(config)
    for (const key of path) {
      const [property] = holdersIn(type).flatMap((holder) => holder.getProperty(key) ?? [])
      if (property === undefined) throw new Error(`The type Config has no key ${path.join(".")}`)
      symbol = property
      type = checker.getTypeOfSymbol(property)
    }
    // A key with no comment of its own is described by its type, as `limits` is by `LimitsConfig`.
    const objects = holdersIn(type).filter((holder) => holder.isObjectType())
    const candidates = [symbol, objects.length === 1 ? objects[0]?.getSymbol() : undefined]
    const comments = candidates.map((each) => each?.getDocumentationComment(checker).replaceAll("\n", " "))
    return comments.find(Boolean) ?? ""
  })
}
