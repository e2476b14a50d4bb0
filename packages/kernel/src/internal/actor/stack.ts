/** An actor's stack as its users get it: `reconfigure` refuses what the actor's options refuse. */
import { InvalidOptions, type Policy } from "@seawall/core"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { labelOf } from "./errors.ts"

export const NO_RUN_ON = "cannot have timeout.runOn for an actor, whose handlers always run on"

/** An attempt that ran on would keep its place in the mailbox after its caller had been told that it never started. */
export const runsOn = (timeout: unknown): boolean => Predicate.hasProperty(timeout, "runOn") && timeout.runOn === true

export const guardStack = (actor: string, stack: Policy.Stack<Policy.Options>): Policy.Stack<Policy.Options> => {
  const reconfigure: typeof stack.reconfigure = (patch) =>
    Effect.suspend(() => {
      if (!runsOn(patch.timeout)) return stack.reconfigure(patch)
      const problems = [{ option: "policy", message: NO_RUN_ON }]
      const message = `${labelOf(actor)} keeps its settings: policy ${NO_RUN_ON}.`
      return Effect.fail(new InvalidOptions({ policy: actor, problems, message }))
    })
  const { timeout } = stack
  if (timeout === undefined) return stack
  return { ...stack, reconfigure, timeout: { ...timeout, reconfigure: (patch) => reconfigure({ timeout: patch }) } }
}
