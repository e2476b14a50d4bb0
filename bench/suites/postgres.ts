/** Durable steps on a Postgres server of the contender's own, on this machine, with an fsync at each commit. */
import { findPostgres, POSTGRES_NEEDED } from "../../test/support/lookup.ts"
import type { Contender, Figures, Suite } from "../harness/suite.ts"

interface Server {
  readonly database: () => Promise<string>
  readonly close: () => Promise<void>
}

const installed = findPostgres()

const onPostgres = (measure: (url: string) => Promise<Figures>): Contender => ({
  lacks: installed === undefined ? POSTGRES_NEEDED : undefined,
  async run() {
    // The tests' server. That module has no types, so its path is kept from the type checker.
    const support: { readonly startPostgres: () => Promise<Server> } = await import(
      new URL("../../test/support/postgres.ts", import.meta.url).href
    )
    const server = await support.startPostgres()
    return measure(await server.database()).finally(server.close)
  }
})

export const suite: Suite = {
  title: `300 runs of 10 actions, 50 at a time, on Postgres${installed ? ` ${installed.version}` : ""} with fsync`,
  rounds: 5,
  contenders: {
    Seawall: onPostgres(async (url) => {
      const { PostgresStore } = await import("@seawall/kernel/postgres")
      return (await import("./steps/seawall.ts")).seawallOn(PostgresStore.layer({ url }))
    }),
    DBOS: onPostgres(async (url) => (await import("./steps/dbos.ts")).dbosOn(url))
  },
  targets: (median) => [
    { claim: "rate, over DBOS's", ratio: median("Seawall", "steps/s") / median("DBOS", "steps/s"), atLeast: 5 }
  ]
}
