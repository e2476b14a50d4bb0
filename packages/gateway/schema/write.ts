import { writeFileSync } from "node:fs"
import { generate } from "./generate.ts"

writeFileSync(new URL("../schema.json", import.meta.url), `${JSON.stringify(generate())}\n`)
