/** Durable steps on a Postgres server of the contender's own, on this machine, with an fsync at each commit. */
import type { Contender, Figures, Suite } from "../harness/suite.ts"

interface Server {
  readonly database: () => Promise<string>
  readonly close: () => Promise<void>
}

const onPostgres = (measure: (url: string) => Promise<Figures>): Contender => ({
  async run() {
    // The tests' server. Test code has no types, so its path is kept from the type checker.
    const support: { readonly startPostgres: () => Promise<Server> } = await import(
      new URL("../../test/support/postgres.ts", import.meta.url).href
    )
    const server = await support.startPostgres()
    return measure(await server.database()).finally(server.close)
  }
})

export const suite: Suite = {
  title: "300 runs of 10 actions, 50 at a time, on Postgres with fsync",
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
