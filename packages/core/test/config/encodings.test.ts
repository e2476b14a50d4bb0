import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { parse, errorLines } from "./support.ts"

const text = "# Für alle\npools:\n  café🌊:\n    targets:\n      - http://a\n    deadline: 2s\n"
const expected = { pools: { "café🌊": { targets: ["http://a"], deadline: "2s" } } }

const utf16 = (content) => Buffer.from(content, "utf16le")
const utf32 = (content) => Buffer.from(Uint32Array.from(content, (character) => character.codePointAt(0)).buffer)

it.effect.each(
  Object.entries({
    "UTF-8": Buffer.from(text),
    "UTF-8 with a mark": Buffer.from(`\uFEFF${text}`),
    "text with a mark": `\uFEFF${text}`,
    "UTF-16LE with CRLF": utf16(`\uFEFF${text.replaceAll("\n", "\r\n")}`),
    "UTF-16BE": utf16(`\uFEFF${text}`).swap16(),
    "UTF-16LE with no mark": utf16(text),
    "UTF-16BE with no mark": utf16(text).swap16(),
    "UTF-32LE": utf32(`\uFEFF${text}`),
    "UTF-32BE": utf32(`\uFEFF${text}`).swap32(),
    "carriage returns alone": text.replaceAll("\n", "\r"),
    "no-break spaces": text.replaceAll(" ", "\u00A0"),
    "document markers": `%YAML 1.1\n---\n${text}---\n`,
    "JSON with tabs": JSON.stringify(expected, null, "\t"),
    "JSON on one line": JSON.stringify(expected),
    "JSON with comments": `// all\n{ /* "a":\n */ "pools": { "café🌊": {\n"targets": ["http://a",], // one\n"deadline": "2s" } } }`
  }).map(([form, content]) => ({ form, content }))
)("reads $form", ({ content }) =>
  Effect.gen(function* () {
    expect(yield* parse(content)).toEqual(expected)
  })
)

it.effect("does not take a path in YAML for a comment", () =>
  Effect.gen(function* () {
    const { routes } = yield* parse("{ routes: [{ path: /*, pool: a }, { path: /b/*/, pool: //c }] }")
    expect(routes).toEqual([
      { path: "/*", pool: "a" },
      { path: "/b/*/", pool: "//c" }
    ])
  })
)

it.effect("counts lines and columns alike in any encoding", () =>
  Effect.gen(function* () {
    expect(yield* errorLines(utf16("\uFEFFpools:\r\n  a:\r\n    deadline: 2\r\n"))).toEqual([
      "app.yaml:3:5: pools.a.deadline has no unit; write 2ms or 2s"
    ])
  })
)

it.effect("lets a legacy code page pass in a comment, and does not guess it in a value", () =>
  Effect.gen(function* () {
    expect(yield* parse(Buffer.from("# café\nlisten: a", "latin1"))).toEqual({ listen: "a" })
    expect(yield* errorLines(Buffer.from("listen: café", "latin1"))).toEqual([
      'app.yaml:1:9: "caf\uFFFD" is not valid UTF-8; save the file as UTF-8'
    ])
  })
)

it.effect("rejects what is not text", () =>
  Effect.gen(function* () {
    expect(yield* errorLines(Buffer.from("SQLite format 3\0\x10\0"))).toEqual([
      "app.yaml: this is not a text file; save it as YAML or JSON in UTF-8"
    ])
  })
)
