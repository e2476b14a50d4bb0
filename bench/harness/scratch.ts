import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

/** A path in a folder that goes when the process ends. */
export const scratchFile = (name: string): string => {
  const folder = mkdtempSync(join(tmpdir(), "seawall-bench-"))
  process.once("exit", () => rmSync(folder, { recursive: true, force: true }))
  return join(folder, name)
}
