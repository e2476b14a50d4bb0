/** `seawall health`. */
import { Health } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import type { Cli } from "@seawall/kernel/cli"
import * as Command from "effect/cli/Command"
import * as Flag from "effect/cli/Flag"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { UpstreamFailed } from "../proxy/upstreamFailed.ts"
import { format } from "./arguments.ts"

const { printable } = SettingsSchema

const flags = {
  url: Flag.String("url").pipe(
    Flag.withDescription("The admin port, or any server with Seawall's health routes"),
    Flag.withDefault("http://127.0.0.1:9901")
  ),
  component: Flag.String("component").pipe(Flag.withDescription("Judge this component alone"), Flag.optional),
  format
}

const fail = (message: string) => Effect.fail({ message })

const decodeReport = Schema.decodeOption(Schema.fromJsonString(Health.Report))
const decodeHostNotAllowed = Schema.decodeOption(
  Schema.fromJsonString(Schema.Struct({ code: Schema.Literal("HostNotAllowed"), detail: Schema.String }))
)

const fetchReport = Effect.fnUntraced(function* (address: string) {
  // Accept a bare port, as the gateway's file does. The URL parser would read it as an IPv4 address.
  const local = address.replace(/^:?(?=\d+$)/, "127.0.0.1:")
  const base = URL.parse(local.includes("://") ? local : `http://${local}`)
  if (base === null || !base.protocol.startsWith("http") || base.username !== "") {
    return yield* fail("--url must be an address such as http://127.0.0.1:9901, with no user name.")
  }
  const url = `${base.origin}${base.pathname.replace(/\/$/, "")}/health/ready`
  const text = yield* Effect.tryPromise({
    try: async (signal) => (await fetch(url, { signal })).text(),
    catch: (error) => new UpstreamFailed(error instanceof Error ? error.cause : error).reason.replaceAll("_", " ")
  }).pipe(
    Effect.timeoutOrElse({ duration: "5 seconds", orElse: () => Effect.fail("no answer in 5 seconds") }),
    Effect.catch((why) =>
      fail(`Cannot reach ${url}: ${why}. Check that it is running, and that --url is its admin port.`)
    )
  )
  const report = decodeReport(text)
  if (Option.isSome(report)) return report.value
  const rejection = decodeHostNotAllowed(text)
  if (Option.isSome(rejection)) return yield* fail(printable(`${url} refused the request. ${rejection.value.detail}`))
  return yield* fail(`${url} did not answer with a health report. Check that --url is the admin port.`)
})

const describe = ({ name, status, reason }: Health.ComponentReport): string =>
  printable(`${name}: ${status}${reason === undefined ? "" : `. ${reason}`}`)

const check = Effect.fnUntraced(function* (input: Command.Command.Config.Infer<typeof flags>) {
  const report = yield* fetchReport(input.url)
  const json = input.format === "json"
  if (Option.isNone(input.component)) {
    const lines = [`${report.probes.readiness ? "ready" : "not ready"}, ${report.status}`]
    for (const component of report.components) lines.push(`  ${describe(component)}`)
    yield* Console.log(json ? JSON.stringify(report, undefined, 2) : lines.join("\n"))
    return report.probes.readiness ? undefined : yield* fail(printable(`Not ready. ${report.reason ?? ""}`))
  }

  const name = input.component.value
  const component = report.components.find((candidate) => candidate.name === name)
  if (component === undefined) {
    const names = report.components.map((candidate) => candidate.name).join(", ") || "none"
    return yield* fail(printable(`There is no component named ${name}. The components are: ${names}.`))
  }
  yield* Console.log(json ? JSON.stringify(component, undefined, 2) : describe(component))
  return component.status === "unhealthy" ? yield* fail(printable(`${name} is not ready.`)) : undefined
})

export const health: Cli.Subcommand = Command.make("health", flags, check).pipe(
  Command.withDescription("Report health, and exit with 0 only when ready")
)
