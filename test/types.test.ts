import { globSync } from "node:fs"
import { expect, it } from "vitest"
import { root, typeErrors } from "./support/process.ts"

it.each(globSync("packages/*/test/types/tsconfig.json", { cwd: root }))(
  "the type-level tests of %s hold",
  async (project) => expect(await typeErrors(project)).toBe("")
)
