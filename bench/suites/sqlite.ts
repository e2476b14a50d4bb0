/** Durable steps on SQLite, with an fsync at each commit. */
import { scratchFile } from "../harness/scratch.ts"
import type { Suite } from "../harness/suite.ts"
import { millisOf } from "../harness/timing.ts"

const rawInserts = async () => {
  const { DatabaseSync } = await import("node:sqlite")
  const database = new DatabaseSync(scratchFile("raw.db"))
  database.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
  database.exec("CREATE TABLE events (run TEXT, seq INTEGER, data TEXT, PRIMARY KEY (run, seq))")
  const insert = database.prepare("INSERT INTO events VALUES (?, ?, ?)")
  const batches = (from: number) => {
    for (let seq = from; seq < from + 100; seq++) {
      database.exec("BEGIN")
      for (let run = 0; run < 100; run++) insert.run(`run-${run}`, seq, JSON.stringify({ action: "add", value: seq }))
      database.exec("COMMIT")
    }
  }
  batches(0)
  return { "rows/s": (10_000 * 1000) / (await millisOf(() => batches(100))) }
}

export const suite: Suite = {
  title: "300 runs of 10 actions, 50 at a time, on SQLite with fsync",
  rounds: 5,
  contenders: {
    Seawall: {
      async run() {
        const { SqliteStore } = await import("@seawall/kernel/sqlite")
        return (await import("./steps/seawall.ts")).seawallOn(SqliteStore.layer({ path: scratchFile("seawall.db") }))
      }
    },
    "effect/workflow": {
      run: async () => (await import("./steps/workflow.ts")).workflowOn(scratchFile("workflow.db"))
    },
    "raw inserts, 100 a commit": { run: rawInserts }
  },
  targets: (median) => [
    {
      claim: "rate, over effect/workflow's",
      ratio: median("Seawall", "steps/s") / median("effect/workflow", "steps/s"),
      atLeast: 10
    }
  ]
}
