import { NodeCrypto } from "@effect/platform-node"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Effect, Layer, ManagedRuntime, Schema } from "effect"
import { ClusterWorkflowEngine, SingleRunner } from "effect/cluster"
import { Activity, Workflow } from "effect/workflow"
import type { Figures } from "../../harness/suite.ts"
import { stepRate, STEPS } from "./workload.ts"

const Count = Workflow.make("count", {
  payload: { id: Schema.String },
  success: Schema.Int,
  idempotencyKey: ({ id }) => id
})

const CountLive = Count.toLayer(
  Effect.fnUntraced(function* () {
    let count = 0
    while (count < STEPS) {
      count = yield* Activity.make({ name: `add-${count}`, success: Schema.Int, execute: Effect.succeed(count + 1) })
    }
    return count
  })
)

/** effect/workflow in one process. Its SQLite client has the same WAL and `synchronous=FULL` as Seawall's store. */
export const workflowOn = (filename: string): Promise<Figures> => {
  const runtime = ManagedRuntime.make(
    CountLive.pipe(
      Layer.provideMerge(ClusterWorkflowEngine.layer),
      Layer.provide(SingleRunner.layer({ runnerStorage: "memory" })),
      Layer.provide([SqliteClient.layer({ filename }), NodeCrypto.layer])
    )
  )
  return stepRate((id) => runtime.runPromise(Count.execute({ id })))
}
