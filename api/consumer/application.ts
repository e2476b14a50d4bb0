/** It imports nothing of Seawall's, so its declarations can name only what an entry point exports directly. */
import { Effect, Layer } from "effect"
import { Counter } from "./actor.ts"
import { Reminder } from "./kernel.ts"
import { checkpoints, gateway, health, runs, sharing } from "./layers.ts"
import { Search } from "./policies.ts"

export const search = Search.execute(Effect.succeed(1))
export const add = Counter.call("add", 1)
export const remind = Effect.andThen(Reminder.start("a", undefined), Reminder.result("a"))
export const cancel = Reminder.cancel("a")
export const services = Layer.mergeAll(Search.layer, Counter.layer, Reminder.layer({}))
export const infrastructure = Layer.mergeAll(checkpoints, gateway, health, runs, sharing)
