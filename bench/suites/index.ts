import type { Suite } from "../harness/suite.ts"

/** Each is a module in this folder that exports `suite`. */
export const suiteNames: ReadonlyArray<string> = [
  "stack",
  "policies",
  "rejection",
  "proxy",
  "sqlite",
  "postgres",
  "checkpoint",
  "growth",
  "soak"
]

export const loadSuite = async (name: string): Promise<Suite> => (await import(`./${name}.ts`)).suite
