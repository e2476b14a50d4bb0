import { DBOS } from "@dbos-inc/dbos-sdk"
import type { Figures } from "../../harness/suite.ts"
import { stepRate, STEPS } from "./workload.ts"

const count = DBOS.registerWorkflow(
  async () => {
    let counted = 0
    while (counted < STEPS) counted = await DBOS.runStep(async () => counted + 1, { name: "add" })
    return counted
  },
  { name: "count" }
)

/** DBOS with its default settings, but for its admin server and its log. */
export const dbosOn = async (url: string): Promise<Figures> => {
  DBOS.setConfig({ name: "bench", systemDatabaseUrl: url, runAdminServer: false, logLevel: "error" })
  await DBOS.launch()
  return stepRate((id) => DBOS.withNextWorkflowID(id, count)).finally(() => DBOS.shutdown())
}
