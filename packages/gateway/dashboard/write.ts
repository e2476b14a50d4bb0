/** Writes the dashboard into `dist/` as a module, so that an application's bundler includes it. */
import { writeFile } from "node:fs/promises"
import page from "./bundle.ts"

await writeFile(new URL("../dist/dashboard.js", import.meta.url), `export default ${JSON.stringify(page)}\n`)
