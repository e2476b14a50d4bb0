/** OpenTelemetry's environment variables. A malformed one is ignored with a warning, which never quotes its value. */
import * as Config from "effect/Config"
import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { TracingConfig } from "../../GatewayConfig.ts"

const supported = [
  "OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS",
  "OTEL_RESOURCE_ATTRIBUTES",
  "OTEL_SDK_DISABLED",
  "OTEL_SERVICE_NAME",
  "OTEL_SERVICE_VERSION"
] as const

type Variable = (typeof supported)[number]

/** An empty variable counts as unset. */
const read = (name: Variable): Effect.Effect<string | undefined> =>
  Config.String(name).pipe(
    Effect.map((value) => value.trim() || undefined),
    Effect.orElseSucceed(() => undefined)
  )

const ignore = (name: Variable, why: string): Effect.Effect<undefined> =>
  Effect.as(Effect.logWarning(`${name} is ignored: ${why}.`), undefined)

const entriesIn = (list: string): ReadonlyArray<string> =>
  list
    .split(",")
    .map((entry) => entry.trim())
    .filter((entry) => entry !== "")

export const isSdkDisabled: Effect.Effect<boolean> = Effect.gen(function* () {
  const value = (yield* read("OTEL_SDK_DISABLED"))?.toLowerCase() ?? "false"
  if (value !== "true" && value !== "false") yield* ignore("OTEL_SDK_DISABLED", "it must be true or false")
  return value === "true"
})

const percentDecode = Schema.decodeUnknownOption(Schema.StringFromUriComponent)

/** One malformed entry discards the whole variable, as the specification asks. */
const resourceAttributes = Effect.gen(function* () {
  const name = "OTEL_RESOURCE_ATTRIBUTES"
  const pairs: Array<readonly [string, string]> = []
  for (const entry of entriesIn((yield* read(name)) ?? "")) {
    const where = `its entry ${pairs.length + 1}`
    const mark = entry.indexOf("=")
    if (mark < 1) return yield* ignore(name, `${where} is not key=value. Write a comma in a value as %2C`)
    const pair = Option.all([percentDecode(entry.slice(0, mark).trim()), percentDecode(entry.slice(mark + 1).trim())])
    if (Option.isNone(pair)) return yield* ignore(name, `${where} is not valid percent-encoding. Write a % as %25`)
    pairs.push(pair.value)
  }
  return Object.fromEntries(pairs)
})

/** What the environment says of the service that the spans come from. */
export interface Resource {
  readonly serviceName: string | undefined
  readonly serviceVersion: string | undefined
  readonly attributes: Readonly<Record<string, string>>
}

export const readResource: Effect.Effect<Resource> = Effect.gen(function* () {
  const attributes = (yield* resourceAttributes) ?? {}
  return {
    serviceName: (yield* read("OTEL_SERVICE_NAME")) ?? (attributes["service.name"] || undefined),
    serviceVersion: (yield* read("OTEL_SERVICE_VERSION")) ?? attributes["service.version"],
    attributes
  }
})

/** The HTTP methods that spans call by name, if the environment replaces the usual ones. */
export const readKnownMethods: Effect.Effect<ReadonlyArray<string> | undefined> = Effect.gen(function* () {
  const name = "OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS"
  const list = yield* read(name)
  if (list === undefined) return undefined
  const methods = entriesIn(list)
  // Node's parser accepts no method in lower case, so such an entry could never match.
  const valid = methods.length > 0 && methods.every((method) => /^[A-Z_-]+$/.test(method))
  return valid ? methods : yield* ignore(name, "it must list methods in capitals, such as GET,POST,PROPFIND")
})

type EnvEntry = readonly [name: string, value: string]

/** The variables that are set under a prefix. A provider splits names at their underscores. */
const variablesUnder = Effect.fnUntraced(function* (path: ReadonlyArray<string>): Effect.fn.Return<Array<EnvEntry>> {
  const provider = yield* ConfigProvider.ConfigProvider
  const node = yield* Effect.orElseSucceed(provider.load(path), () => undefined)
  const found: Array<EnvEntry> = node?.value ? [[path.join("_"), node.value]] : []
  if (node?._tag === "Record") for (const key of node.keys) found.push(...(yield* variablesUnder([...path, key])))
  return found
})

/** Warns of the variables that have no effect. One whose value is among the settings is likely interpolated there. */
export const warnOfUnsupported = Effect.fnUntraced(function* (config: TracingConfig): Effect.fn.Return<void> {
  const { headers, ...rest } = config
  const settings = [...Object.values(rest), ...Object.values(headers ?? {})].map(String)
  const names = (yield* variablesUnder(["OTEL"]))
    // Kubernetes' operator sets OTEL_RESOURCE_ATTRIBUTES_POD_NAME and the like, only to build the supported variable.
    .filter(([name, value]) => !supported.some((known) => name.startsWith(known)) && !settings.includes(value))
    .map(([name]) => name)
  if (names.length === 0) return
  yield* Effect.logWarning(
    `The gateway does not read ${names.toSorted().join(", ")}. Its tracing key says how spans are sampled and sent.`
  )
})
