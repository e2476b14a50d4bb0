/** Keeps the memory of `seawall gateway` low. It sets a flag of V8's, so it is for the command and not the library. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { collectWhileStreaming } from "../http/gcPacing.ts"

type Collect = (options: NodeJS.GCOptions) => void

/** V8 gives `gc` to the contexts that are made while a flag is on. Changing a frozen flag would abort the process. */
const findCollector = (): Collect | undefined => {
  if (globalThis.gc !== undefined) return globalThis.gc
  if (process.execArgv.some((option) => /^--freeze.flags/.test(option))) return undefined
  setFlagsFromString("--expose-gc")
  const found: unknown = runInNewContext("globalThis.gc")
  setFlagsFromString("--no-expose-gc")
  return Predicate.isFunction(found) ? (options) => found(options) : undefined
}

/**
 * Runs a gateway's start, and keeps its heap small from then on. Loading code leaves some 40 MB of garbage both before
 * the start and during it, so each lot is given back in turn. That stops the process for a moment.
 */
export const withSmallHeap = <A, E, R>(start: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    const collect = findCollector()
    if (collect === undefined) return start
    collectWhileStreaming(() => collect({ type: "minor" }))
    const giveBack = Effect.sync(() => collect({ type: "major", flavor: "last-resort" }))
    return Effect.andThen(giveBack, Effect.tap(start, giveBack))
  })
