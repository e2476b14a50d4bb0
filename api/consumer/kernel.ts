import { Kernel } from "@seawall/kernel"
import { Schema } from "effect"

export class Reminder extends Kernel.Service<Reminder>()("reminder", {
  version: 1,
  input: Schema.Void,
  state: Schema.Boolean,
  result: Schema.String,
  initial: () => false,
  reduce: (slept, event) => slept || event._tag === "slept",
  step: (slept, next) => (slept ? next.complete("Now") : next.sleep("7 days"))
}) {}
