/**
 * Emits the declarations of `consumer/`, as a user with `declaration: true` would. TypeScript cannot import a type from
 * behind `export * as` or the exports map, so a service or a layer whose inferred type names one fails to compile.
 */
import { spawnSync } from "node:child_process"
import { cpSync, symlinkSync, writeFileSync } from "node:fs"
import { join } from "node:path"

const root = join(import.meta.dirname, "..")

/** Whether it compiles in the empty folder `app`. The packages are copied, since anything behind a link can be imported. */
export const compileConsumer = (app: string, packages: ReadonlyArray<string>): boolean => {
  cpSync(join(root, "api/consumer"), app, { recursive: true })
  for (const name of packages) {
    for (const part of ["dist", "package.json"]) {
      cpSync(join(root, "packages", name, part), join(app, "node_modules/@seawall", name, part), { recursive: true })
    }
  }
  symlinkSync(join(root, "node_modules/effect"), join(app, "node_modules/effect"), "junction")
  const compilerOptions = {
    strict: true,
    module: "nodenext",
    skipLibCheck: true,
    allowImportingTsExtensions: true,
    declaration: true,
    emitDeclarationOnly: true
  }
  writeFileSync(join(app, "package.json"), JSON.stringify({ type: "module" }))
  writeFileSync(join(app, "tsconfig.json"), JSON.stringify({ compilerOptions, files: ["application.ts"] }))
  const tsc = join(root, "node_modules/typescript/bin/tsc")
  return spawnSync(process.execPath, [tsc], { cwd: app, stdio: "inherit" }).status === 0
}
