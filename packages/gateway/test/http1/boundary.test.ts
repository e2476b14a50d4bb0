/** What the gateway knows of Node's HTTP/1 and of undici stays in the adapter's folder. */
import { globSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { expect, it } from "vitest"

const source = join(import.meta.dirname, "../../src")

/** The folders whose code, comments aside, matches a pattern. */
const foldersWith = (pattern) => {
  const codeOf = (file) => readFileSync(join(source, file), "utf8").replaceAll(/\/\*\*[^]*?\*\/|^ *\/\/.*/gm, "")
  const files = globSync("**/*.ts", { cwd: source }).filter((file) => pattern.test(codeOf(file)))
  return [...new Set(files.map(dirname))].toSorted()
}

it.each([
  [
    "Node's request and response",
    /\b(IncomingMessage|IncomingRequest|OutgoingMessage|ServerResponse|RequestListener)\b|to(IncomingMessage|ServerResponse)/
  ],
  ["a private field", /\._(?!tag\b)[a-z]|\b_(handle|parent|httpMessage|readableState|writableState)\b/],
  ["a method that is patched", /\bdestroySoon\b|\.(read|write|writeHead) = /],
  ["undici", /"undici"/]
])("only the HTTP/1 adapter names %s", (_, pattern) => {
  expect(foldersWith(pattern)).toEqual(["internal/http1"])
})

it("only that adapter and the listener name a socket", () => {
  expect(foldersWith(/\b(TLS)?Socket\b|\.socket\b/)).toEqual(["internal/http1", "internal/listener"])
})

it("the adapter is used only by the listener, and by the pools for their targets", () => {
  expect(foldersWith(/\/http1\//)).toEqual(["internal/listener", "internal/pool"])
})
