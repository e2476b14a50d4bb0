import { ConfigFile } from "@seawall/core/config"
import type { JsonSchema } from "effect/JsonSchema"
import { gatewayConfig } from "../src/internal/config/gateway.ts"
import { withDocComments } from "./docComments.ts"
import { defaults, descriptions } from "./policyKeys.ts"

type OptionSets = Record<string, { readonly properties?: Record<string, JsonSchema> }>

/** Adds each key's default, and its description: from `descriptions`, or else from its doc comment in `Config`. */
const describeKeys = (sets: OptionSets, commentAt: (path: ReadonlyArray<string>) => string): void => {
  for (const [name, { properties = {} }] of Object.entries(sets)) {
    // Each set of options is named for the keys that lead to it, such as `pools.retry`.
    const path = name === "" ? [] : name.split(".")
    const parent = path.at(-1) ?? ""
    for (const [key, property] of Object.entries(properties)) {
      const description = descriptions[parent]?.[key] ?? commentAt([...path, key])
      const byDefault = defaults[parent]?.[key]
      properties[key] = { description, ...(byDefault !== undefined && { default: byDefault }), ...property }
    }
  }
}

/** The JSON Schema of the gateway's file. */
export const generate = (): JsonSchema => {
  const { $schema, ...schema } = ConfigFile.jsonSchema(gatewayConfig)
  withDocComments((commentAt) => describeKeys({ "": schema, ...(schema["definitions"] as OptionSets) }, commentAt))
  return { $schema, title: "Seawall gateway", ...schema }
}
