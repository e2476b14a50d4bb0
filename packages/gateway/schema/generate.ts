import { ConfigFile } from "@seawall/core/config"
import type { JsonSchema } from "effect/JsonSchema"
import { gatewayConfig } from "../src/internal/config/gateway.ts"
import { policyKeys } from "./policyKeys.ts"

type Definitions = Record<string, { readonly properties?: Record<string, JsonSchema> }>

/** The JSON Schema of the gateway's file. */
export const generate = (): JsonSchema => {
  const { $schema, ...schema } = ConfigFile.jsonSchema(gatewayConfig)
  // Each set of options is defined under the keys that lead to it, such as `pools.retry`.
  for (const [name, { properties = {} }] of Object.entries(schema["definitions"] as Definitions)) {
    const descriptions = policyKeys[name.slice(name.lastIndexOf(".") + 1)] ?? {}
    for (const [key, property] of Object.entries(properties)) {
      const [description, byDefault] = descriptions[key] ?? []
      if (description === undefined || "description" in property) continue
      properties[key] = { description, ...(byDefault !== undefined && { default: byDefault }), ...property }
    }
  }
  return { $schema, title: "Seawall gateway", ...schema }
}
