/** An order: reserve the goods, charge the card, wait for approval, and ship. If it goes wrong, undo what was done. */
import { Kernel } from "@seawall/kernel"
import { Schema } from "effect"

export class Refused extends Schema.TaggedError<Refused>()("Refused", { why: Schema.String }) {}

const Input = Schema.Struct({ sku: Schema.String, cents: Schema.Int })

export class Order extends Kernel.Service<Order>()("order", {
  version: 1,
  input: Input,
  state: Schema.Struct({
    ...Input.fields,
    phase: Schema.Literals(["reserve", "charge", "approve", "ship", "refund", "release", "stuck", "done"]),
    chargeId: Schema.String,
    outcome: Schema.String
  }),
  actions: {
    reserve: { input: Schema.String, error: Refused },
    charge: {
      input: Schema.Int,
      success: Schema.String,
      error: Refused,
      retry: { initialDelay: "100 millis" },
      policy: { timeout: "5 seconds", circuitBreaker: {} }
    },
    ship: { input: Schema.String, success: Schema.String, error: Refused },
    refund: { input: Schema.String },
    release: { input: Schema.String }
  },
  signals: { approval: Schema.Boolean },
  result: Schema.String,
  // If `reduce` ever lacks the case for a failure, the run stops for a fix. By default the action would be repeated.
  onIgnoredFailure: "fail",

  initial: (input) => ({ ...input, phase: "reserve", chargeId: "", outcome: "" }),

  reduce: (state, event) => {
    // An action whose attempts ran out may still have charged or shipped. That is for a person to look into.
    if ("failure" in event && event.failure._tag === "Exhausted") return { ...state, phase: "stuck" }
    switch (event._tag) {
      case "reserve.succeeded":
        return { ...state, phase: "charge" }
      case "reserve.failed":
        return { ...state, phase: "done", outcome: "out of stock" }
      case "charge.succeeded":
        return { ...state, phase: "approve", chargeId: event.value }
      case "charge.failed":
        return { ...state, phase: "release", outcome: "declined" }
      case "approval.received":
        return event.payload
          ? { ...state, phase: "ship" }
          : { ...state, phase: "refund", outcome: "rejected, and refunded" }
      case "timedOut":
        return { ...state, phase: "refund", outcome: "not approved in time, and refunded" }
      case "ship.succeeded":
        return { ...state, phase: "done", outcome: `shipped as ${event.value}` }
      case "ship.failed":
        return { ...state, phase: "refund", outcome: "could not be shipped, and refunded" }
      case "refund.succeeded":
        return { ...state, phase: "release" }
      case "release.succeeded":
        return { ...state, phase: "done" }
      case "refund.failed":
      case "release.failed":
        return { ...state, phase: "stuck" }
      default:
        return state
    }
  },

  step: (state, next) => {
    switch (state.phase) {
      case "reserve":
      case "ship":
      case "release":
        return next.do(state.phase, state.sku)
      case "charge":
        return next.do("charge", state.cents)
      case "approve":
        return next.waitSignal("approval", { timeout: "3 days" })
      case "refund":
        return next.do("refund", state.chargeId)
      case "stuck":
        return next.fail("This order needs a person to settle it.")
      case "done":
        return next.complete(state.outcome)
    }
  }
}) {}
