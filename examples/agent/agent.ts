/** An agent that asks a model what to do, calls the tool that it names, and asks a person before it sends anything. */
import { Kernel } from "@seawall/kernel"
import { Schema } from "effect"

export const Move = Schema.Struct({
  tool: Schema.Literals(["search", "sendEmail", "deleteFiles", "answer"]),
  text: Schema.String
})

const tool = { input: Schema.String, success: Schema.String }

export class Agent extends Kernel.Service<Agent>()("agent", {
  version: 1,
  input: Schema.String,
  state: Schema.Struct({
    transcript: Schema.Array(Schema.String),
    move: Schema.optional(Move),
    approved: Schema.optional(Schema.Boolean),
    stopped: Schema.optional(Schema.String)
  }),
  actions: {
    think: { input: Schema.Array(Schema.String), success: Move },
    search: tool,
    deleteFiles: tool,
    sendEmail: { ...tool, atMostOnce: true }
  },
  resume: Schema.Boolean,
  result: Schema.String,
  onIgnoredFailure: "fail",

  initial: (task) => ({ transcript: [task] }),

  reduce: (state, event) => {
    const tell = (line: string) => ({ transcript: [...state.transcript, line] })
    switch (event._tag) {
      case "think.succeeded":
        return { ...state, move: event.value }
      case "think.failed":
        return { ...state, stopped: "message" in event.failure ? event.failure.message : "The model failed." }
      case "search.succeeded":
      case "sendEmail.succeeded":
      case "deleteFiles.succeeded":
        return tell(event.value)
      case "search.failed":
      case "sendEmail.failed":
      case "deleteFiles.failed":
        return tell(`${event._tag}: ${event.failure._tag}`)
      case "resumed":
        return event.value ? { ...state, approved: true } : tell("The person said no.")
      default:
        return state
    }
  },

  step: ({ transcript, move, approved, stopped }, next) => {
    if (stopped !== undefined) return next.fail(stopped)
    if (move === undefined) return next.do("think", transcript)
    if (move.tool === "answer") return next.complete(move.text)
    if (move.tool === "sendEmail" && approved !== true) return next.interrupt(`Send "${move.text}"?`)
    return next.do(move.tool, move.text)
  }
}) {}
