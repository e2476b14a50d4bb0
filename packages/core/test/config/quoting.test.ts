import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { parse, errorLines } from "./support.ts"

describe("a value that lacks its quotes", () => {
  it.effect.each([
    ["listen: %", "[::]:80"],
    ["listen: % # every interface", "[::1]:8080"],
    ["{ listen: %, verbose: true }", "[2001:db8::1]:80"],
    ["listen: %", "::"],
    ["listen: %", "*:80"],
    ["listen: %", "*"],
    ["listen: %", "*.example.com"],
    ["pools: { a: { targets: [%] } }", "http://[::1]:9000"],
    ["pools:\n  a:\n    targets:\n      - %", "[::1]:9000"]
  ])("in %j is shown in them, and then loads: %s", ([template, value]) =>
    Effect.gen(function* () {
      const lines = template.slice(0, template.indexOf("%")).split("\n")
      const [line, ...others] = yield* errorLines(template.replace("%", value))
      expect(others).toEqual([])
      expect(line).toMatch(`app.yaml:${lines.length}:${lines.at(-1).length + 1}: YAML takes `)
      expect(line).toContain(`; write it in quotes: "${value}"`)
      expect(JSON.stringify(yield* parse(template.replace("%", `"${value}"`)))).toContain(`"${value}"`)
    })
  )

  it.effect.each([
    "listen: [::]:${hush:-80}",
    "listen: [::1]",
    "listen: [hush]word",
    "listen: {hush}",
    "listen: #hush",
    "listen: &hush",
    "listen: *hush",
    "pools: { a: { targets: [http://me:hush@[::1]:9000/v2] } }",
    "routes: [{ path: /hush/{id}, pool: a }]"
  ])("is told to use them, and is not repeated if it may be a secret: %s", (text) =>
    Effect.gen(function* () {
      const lines = yield* errorLines(text)
      expect(lines).toEqual([expect.stringContaining("quotes")])
      expect(lines[0]).not.toContain("hush")
    })
  )

  it.effect("is not blamed for another error on its line once it has them", () =>
    Effect.gen(function* () {
      for (const text of ['{ listen: "[::]:80", verbose: [ }', "listen: a: b # not [::]:80"]) {
        expect((yield* errorLines(text))[0]).toContain("not valid YAML or JSON")
      }
    })
  )
})
