/** Makes the dashboard's one document from the sources in `browser/`. */
import { createHash } from "node:crypto"
import { readFile } from "node:fs/promises"
import { fileURLToPath } from "node:url"
import { build } from "rolldown"
import type { Dashboard } from "./page.d.ts"

const source = (name: string): string => fileURLToPath(new URL(`browser/${name}`, import.meta.url))

// A browser normalises line ends before it hashes, and a checkout on Windows may have others.
const read = async (name: string): Promise<string> => (await readFile(source(name), "utf8")).replaceAll("\r\n", "\n")

const hashSource = (text: string): string => `'sha256-${createHash("sha256").update(text).digest("base64")}'`

const { output } = await build({ input: source("main.ts"), write: false, output: { format: "esm", minify: true } })
const script = output[0].code
const style = await read("style.css")

const page: Dashboard = {
  html: (await read("index.html"))
    .replace("<style></style>", () => `<style>${style}</style>`)
    .replace("</script>", () => `${script}</script>`),
  contentSecurityPolicy: [
    "default-src 'none'",
    `script-src ${hashSource(script)}`,
    `style-src ${hashSource(style)}`,
    "img-src data:",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    // The browser then parses no string as markup, so a name or a payload can only ever be text.
    "require-trusted-types-for 'script'"
  ].join("; ")
}

export default page
