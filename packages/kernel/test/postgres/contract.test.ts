import { PgClient } from "@effect/sql-pg"
import { PostgresCheckpointStore, PostgresStore } from "@seawall/kernel/postgres"
import { Effect, Layer, Redacted, String } from "effect"
import { postgresForFile } from "../../../../test/support/postgres.ts"
import { storeContract } from "../checkpoint/storeContract.ts"
import { runStoreContract } from "../eventStore/contract.ts"

let [schemas, awkwardUrl] = [0, ""]
const fresh = (make) => Layer.unwrap(Effect.sync(() => make({ schema: `Store "${++schemas}"`, timeout: "1 minute" })))

const server = postgresForFile(async ({ database }) => {
  awkwardUrl = await database("ENCODING LATIN1 LOCALE_PROVIDER icu ICU_LOCALE 'en-u-ka-shifted'")
})

/** An application's client that renames columns, has one connection, and leads to a database that is not in UTF-8. */
const client = fresh(() =>
  PgClient.layer({
    url: Redacted.make(awkwardUrl),
    maxConnections: 1,
    transformResultNames: String.snakeToCamel,
    transformQueryNames: String.camelToSnake,
    startupParameters: { default_transaction_isolation: "serializable", bytea_output: "escape" }
  })
)

runStoreContract(
  "Postgres",
  fresh((options) => PostgresStore.layer({ url: server.url, ...options }))
)
runStoreContract("Postgres, on an application's client", Layer.provide(fresh(PostgresStore.layerWithClient), client))

storeContract("Postgres", (more) =>
  fresh((options) => PostgresCheckpointStore.layer({ url: server.url, ...options, ...more }))
)
storeContract("Postgres, on an application's client", (more) =>
  fresh((options) => PostgresCheckpointStore.layerWithClient({ ...options, ...more })).pipe(Layer.provide(client))
)
