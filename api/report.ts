/**
 * Records the public API of each entry point from its built declarations. With `--check` it changes nothing, and fails
 * if a report differs from the one that is checked in. Either way it fails if `consumer/` does not compile.
 */
import { CompilerState, Extractor, ExtractorConfig, ExtractorLogLevel } from "@microsoft/api-extractor"
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { compileConsumer } from "./consumer.ts"
import { listValues } from "./values.ts"

const check = process.argv.includes("--check")
const temporary = mkdtempSync(join(tmpdir(), "seawall-api-"))
const silent = { default: { logLevel: ExtractorLogLevel.None } }

const configsOf = (name: string): ReadonlyArray<ExtractorConfig> => {
  const folder = join(import.meta.dirname, "../packages", name)
  const manifest = join(folder, "package.json")
  const exports: Record<string, string | { types: string }> = JSON.parse(readFileSync(manifest, "utf8")).exports
  return Object.entries(exports).flatMap(([path, target]) =>
    typeof target === "string"
      ? []
      : ExtractorConfig.prepare({
          packageJsonFullPath: manifest,
          configObjectFullPath: undefined,
          configObject: {
            projectFolder: folder,
            mainEntryPointFilePath: join(folder, target.types),
            newlineKind: "lf",
            compiler: {
              overrideTsconfig: {
                files: [target.types],
                compilerOptions: { module: "nodenext", strict: true, skipLibCheck: true }
              }
            },
            apiReport: {
              enabled: true,
              reportFileName: name + path.slice(1).replace("/", "-"),
              reportFolder: import.meta.dirname,
              reportTempFolder: temporary,
              // Many public types are declared under internal/, and a change to one of them is a change to the API.
              includeForgottenExports: true
            },
            messages: { extractorMessageReporting: silent, tsdocMessageReporting: silent }
          }
        })
  )
}

const packages = ["core", "kernel", "gateway"]
const configs = packages.flatMap(configsOf)
const additionalEntryPoints = configs.map((config) => config.mainEntryPointFilePath)
let compilerState: CompilerState | undefined
for (const config of configs) {
  compilerState ??= CompilerState.create(config, { additionalEntryPoints })
  const { succeeded } = Extractor.invoke(config, { compilerState, localBuild: !check, printApiReportDiff: check })
  if (!succeeded) process.exitCode = 1
}
const recorded = configs.flatMap((config) => config.reportConfigs.map(({ fileName }) => fileName))
for (const file of readdirSync(import.meta.dirname)) {
  if (!file.endsWith(".api.md") || recorded.includes(file)) continue
  console.error(`No package exports the entry point that api/${file} records.`)
  if (check) process.exitCode = 1
  else rmSync(join(import.meta.dirname, file))
}
const [valuesFile, values] = [join(import.meta.dirname, "values.txt"), await listValues(packages)]
if (!check) writeFileSync(valuesFile, values)
else if (readFileSync(valuesFile, "utf8").replaceAll("\r\n", "\n") !== values) {
  console.error("The values that are exported differ from those in api/values.txt.")
  process.exitCode = 1
}
if (process.exitCode === 1) console.error("The public API has changed. If that breaks no program, run `npm run api`.")
if (!compileConsumer(join(temporary, "app"), packages)) process.exitCode = 1
rmSync(temporary, { recursive: true })
