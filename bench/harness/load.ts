import { existsSync } from "node:fs"
import { pathToFileURL } from "node:url"
import { loadSuite, suiteNames } from "../suites/index.ts"
import type { Suite } from "./suite.ts"

/** A suite is one of `suites/`, by its name, or any module that exports `suite`, by its path. */
export const isSuite = (name: string): boolean =>
  suiteNames.includes(name) || (name.endsWith(".ts") && existsSync(name))

/** It returns nothing for a module that exports no `suite`. */
export const load = async (name: string): Promise<Suite | undefined> =>
  suiteNames.includes(name) ? loadSuite(name) : (await import(pathToFileURL(name).href)).suite
