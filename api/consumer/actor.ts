import { Actor } from "@seawall/kernel"
import { Ref, Schema } from "effect"

const state = Actor.schemaState({ schema: Schema.Int, initial: 0 })

export class Counter extends Actor.Service<Counter>()("counter", {
  state,
  handlers: (count) => ({ add: (amount: number) => Ref.updateAndGet(count, (n) => n + amount) })
}) {}

export const makeGauge = Actor.make({ name: "gauge", state, handlers: (level) => ({ read: () => Ref.get(level) }) })
