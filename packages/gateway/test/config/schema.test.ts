import { ConfigFile } from "@seawall/core/config"
import { Ajv } from "ajv"
import { ConfigProvider, Effect, Exit } from "effect"
import { globSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { parse } from "yaml"
import { root } from "../../../../test/support/process.ts"
import { generate } from "../../schema/generate.ts"
import { defaults, descriptions } from "../../schema/policyKeys.ts"
import { gatewayConfig } from "../../src/internal/config/gateway.ts"

const shipped = JSON.parse(readFileSync(new URL(import.meta.resolve("@seawall/gateway/schema.json")), "utf8"))
const schema = generate()
const ajv = new Ajv({ strictRequired: false, strictTypes: false })
const validate = ajv.compile(schema)
const errorsIn = (value) => (validate(value) ? "" : ajv.errorsText(validate.errors))

const loads = (text) =>
  ConfigFile.parse(gatewayConfig, text, { source: "test" }).pipe(
    Effect.provide(ConfigProvider.layer(ConfigProvider.fromUnknown({ N: "5", TIME: "5s", FLAG: "true" }))),
    Effect.runSyncExit,
    Exit.isSuccess
  )

const file = (pool, top = "") => `
listen: 8080
${top}
pools:
  main:
    targets: [http://127.0.0.1:9001, { url: "http://127.0.0.1:9002", weight: 2 }]
    ${pool}
routes:
  - { path: /, pool: main }
`

const optionSets = [["", schema], ...Object.entries(schema.definitions)].filter(([, { properties }]) => properties)

describe("the JSON Schema", () => {
  it("that ships is up to date; if not, run: npm run schema -w @seawall/gateway", () => expect(shipped).toEqual(schema))

  it("describes every key, and has no description for a key that has gone", () => {
    const keys = optionSets.flatMap(([name, { properties }]) =>
      Object.entries(properties).map(([key, { description }]) => ({ path: `.${name}.${key}`, description }))
    )
    expect(keys.filter(({ description }) => !description).map(({ path }) => path)).toEqual([])
    const noted = [descriptions, defaults]
      .flatMap(Object.entries)
      .flatMap(([name, notes]) => Object.keys(notes).map((key) => `.${name}.${key}`))
    expect(noted.filter((ending) => !keys.some(({ path }) => path.endsWith(ending)))).toEqual([])
  })

  it("has defaults that it accepts", () => {
    const refused = optionSets.flatMap(([name, { properties }]) =>
      Object.entries(properties)
        .filter(
          ([, key]) => "default" in key && !ajv.validate({ ...key, definitions: schema.definitions }, key.default)
        )
        .map(([key]) => `${name}.${key}`)
    )
    expect(refused).toEqual([])
  })

  it("accepts the gateway files of the manual and the examples, and their top-level excerpts", () => {
    const text = (path) => readFileSync(join(root, path), "utf8")
    const blocks = globSync(["README.md", "docs/**/*.md", "packages/gateway/README.md"], { cwd: root }).flatMap(
      (page) => Array.from(text(page).matchAll(/^```yaml\n(.*?)^```/gms), ([, block]) => ({ page, block }))
    )
    const files = globSync("examples/**/seawall*.yaml", { cwd: root }).map((page) => ({ page, block: text(page) }))
    const found = [...blocks, ...files]
      .filter(({ block }) => new RegExp(`^(${Object.keys(schema.properties).join("|")}):`, "m").test(block))
      .map(({ page, block }) => ({ page, value: parse(block, { merge: true }) }))
    expect(found.length).toBeGreaterThanOrEqual(3)
    const errors = found.map(({ page, value }) => [page, errorsIn({ listen: "0", routes: [], ...value })])
    expect(errors.filter(([, error]) => error !== "")).toEqual([])
  })

  it.each([
    ["deadline: 2 seconds"],
    ["deadline: 1m30s"],
    ["timeout: 1.5s"],
    ["timeout: { duration: 500ms }"],
    ["deadline: ${TIME}"],
    ["deadline: ${UNSET:-2s}"],
    ['bulkhead: { maxConcurrent: "${N}", max-wait: "${N}ms" }'],
    ['bulkhead: { max_concurrent: "5" }'],
    ["rate_limiter: { strategy: token_bucket, capacity: 5, refill_rate: 0.5 }"],
    ["retry:"],
    ["required: ${FLAG}"],
    ["required: yes"],
    ["budget: false"],
    ["<<: *shared", "x-shared: &shared { timeout: 1s }"],
    ["", "$schema: ./schema.json\nadmin: { listen: 9901 }\naccess_log: true"]
  ])("accepts %j, as the gateway does", (pool, top) => {
    expect([errorsIn(parse(file(pool, top), { merge: true })), loads(file(pool, top))]).toEqual(["", true])
  })

  it.each([
    ["timout: 1s"],
    ["retry: { maxAtempts: 3 }"],
    ["retry: { schedule: 3 }"],
    ["deadline: 30"],
    ["deadline: 2 secnds"],
    ["deadline: $TIME"],
    ["bulkhead: {}"],
    ["bulkhead: { maxConcurrent: 0 }"],
    ["bulkhead: { max_concurrent: 1.5 }"],
    ["circuitBreaker: { failureRate: 50 }"],
    ["circuitBreaker: true"],
    ["balancer: { strategy: roundRobbin }"],
    ["required: maybe"],
    ["x-note: 1"],
    ["", "acessLog: true"],
    ["", "tracing: { serviceName: a }"]
  ])("rejects %j, as the gateway does", (pool, top) => {
    expect([errorsIn(parse(file(pool, top))) !== "", loads(file(pool, top))]).toEqual([true, false])
  })
})
