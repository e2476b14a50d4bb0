/** The file of named policies and stacks. */
import * as Record from "effect/Record"
import * as Schema from "effect/Schema"
import * as Field from "../../options/fields.ts"
import type { LoadedFile } from "../file/load.ts"
import {
  type Change,
  changesOf,
  type PolicyFile,
  partialSettings,
  partialSettingsOf,
  type StackKey
} from "./changes.ts"

/** The top-level map for each key of a stack. */
const sections: Readonly<Record<StackKey, string>> = {
  deadline: "deadlines",
  retry: "retryPolicies",
  hedge: "hedgePolicies",
  circuitBreaker: "circuitBreakers",
  rateLimiter: "rateLimiters",
  bulkhead: "bulkheads",
  adaptive: "adaptiveLimits",
  timeout: "timeouts",
  chaos: "chaosPolicies",
  budget: "retryBudgets"
}

const byName = (settings: Schema.Codec<unknown>) =>
  Schema.optional(Schema.Record(Schema.String, settings).annotate({ expected: "a map from names to settings" }))

export const fileSchema: Schema.Codec<unknown> = Field.struct<unknown>({
  ...Record.mapEntries(sections, (section, key) => [section, byName(partialSettingsOf(key))]),
  stacks: byName(partialSettings())
})

export const toPolicyFile = ({ source, coerced, redact }: LoadedFile<unknown>): PolicyFile => {
  const changes = new Map<string, ReadonlyArray<Change>>()
  const collect = (section: string, path: ReadonlyArray<string>): void => {
    for (const [key, entry] of coerced.children.get(section)?.children ?? []) {
      const name = String(key)
      changes.set(name, [...(changes.get(name) ?? []), ...changesOf(entry, path)])
    }
  }
  for (const [key, section] of Object.entries(sections)) collect(section, [key])
  collect("stacks", [])
  return { source, changes, redact }
}
