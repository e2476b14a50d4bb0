/** Two tasks for an agent with a scripted model. One meets the allow-list and a person; the other runs out of budget. */
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { NodeRuntime } from "@effect/platform-node"
import { Authorizer } from "@seawall/kernel"
import { SqliteStore } from "@seawall/kernel/sqlite"
import { Console, Effect, Layer } from "effect"
import { Agent, type Move } from "./agent.ts"

const TELL = "Tell Ada when high tide is"

const script: ReadonlyArray<typeof Move.Type> = [
  { tool: "search", text: "high tide" },
  { tool: "deleteFiles", text: "old tide tables" },
  { tool: "sendEmail", text: "High tide is at 6:40" },
  { tool: "answer", text: "Ada has been told." }
]

/** It follows the script for the task that it knows, and searches for ever on any other. */
const model = ([task, ...heard]: ReadonlyArray<string>): typeof Move.Type =>
  (task === TELL ? script[heard.length] : undefined) ?? { tool: "search", text: `page ${heard.length + 1}` }

const tool = (name: string, answer: string) => (text: string) =>
  Effect.as(Console.log(`    ${name} ran with "${text}"`), answer)

const Agents = Agent.layer(
  {
    think: Effect.fn(function* (transcript, { reportCost }) {
      const move = model(transcript)
      const tokens = 100 * transcript.length
      yield* reportCost(tokens)
      yield* Console.log(`  the model chose ${move.tool} (${tokens} tokens)`)
      return move
    }),
    search: tool("search", "High tide is at 6:40."),
    deleteFiles: tool("deleteFiles", "Deleted."),
    sendEmail: tool("sendEmail", "Sent.")
  },
  // Without it, a restart during `sendEmail` would leave its outcome unknown.
  { drainTimeout: "10 seconds" }
)

const Rules = Authorizer.layer({ allow: ["think", "search", "sendEmail"], maxCost: 1200 })

const work = Effect.fn(function* (id: string, task: string) {
  yield* Console.log(`Task: ${task}`)
  yield* Agent.start(id, task)
  let status = yield* Agent.runUntilBlocked(id)
  while (status._tag === "Blocked" && status.on._tag === "Interrupt") {
    // The answer could as well come days later, from another process.
    yield* Console.log(`    a person is asked: ${status.on.reason} Yes.`)
    yield* Agent.resume(id, true)
    status = yield* Agent.runUntilBlocked(id)
  }

  const { events, calls, cost } = yield* Agent.timeline(id)
  for (const event of events) {
    if (event.type === "ActionDenied")
      yield* Console.log(`  event ${event.seq} denied ${event.action}: ${event.message}`)
  }
  const end = status._tag === "Completed" ? `Completed with "${status.result}"` : status._tag
  yield* Console.log(`  ${end} after ${calls} calls and ${cost} tokens`)
})

const program = Effect.gen(function* () {
  const folder = yield* Effect.acquireRelease(
    Effect.sync(() => mkdtempSync(join(tmpdir(), "seawall-agent-"))),
    (folder) => Effect.sync(() => rmSync(folder, { recursive: true }))
  )
  const App = Layer.provide(Agents, [Rules, SqliteStore.layer({ path: join(folder, "agents.db") })])
  yield* Effect.provide(Effect.all([work("task-1", TELL), work("task-2", "Read the whole web")]), App)
})

NodeRuntime.runMain(Effect.scoped(program))
