import { ConfigFile, SettingsSchema } from "@seawall/core/config"
import { ConfigProvider, Effect, Schema } from "effect"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"

const { count, flag, stackFields, stackRule, struct } = SettingsSchema

/** A file like the gateway's. */
export const Proxy = struct({
  listen: Schema.optional(Schema.String),
  verbose: Schema.optional(flag),
  pools: Schema.optional(
    Schema.Record(
      Schema.String,
      struct(
        {
          targets: Schema.optional(
            Schema.Array(Schema.Union([Schema.String, struct({ url: Schema.String, weight: count(1) })]))
          ),
          headers: Schema.optional(Schema.Record(Schema.String, Schema.String)),
          ...stackFields
        },
        stackRule
      )
    )
  ),
  routes: Schema.optional(
    Schema.Array(struct({ path: Schema.String, pool: Schema.String, stripPrefix: Schema.optional(flag) }))
  )
})

export const withEnv = (env) => Effect.provideService(ConfigProvider.ConfigProvider, ConfigProvider.fromEnv({ env }))

export const parse = (content, env = {}, schema = Proxy) =>
  ConfigFile.parse(schema, content, { source: "app.yaml" }).pipe(withEnv(env))

/** The lines of the message that an effect fails with. */
export const linesOf = (effect) => Effect.map(Effect.flip(effect), (error) => error.message.split("\n"))

export const errorLines = (content, env = {}, schema = Proxy) => linesOf(parse(content, env, schema))

export const scratchFolder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "seawall-config-"))),
  (folder) => Effect.sync(() => rmSync(folder, { recursive: true }))
)
