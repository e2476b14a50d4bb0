import { constVoid } from "effect/Function"
import * as Predicate from "effect/Predicate"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"

/** How many bytes may pass between collections. */
const INTERVAL = 4 * 1024 * 1024

type Collect = (options: NodeJS.GCOptions) => void

/** V8 gives `gc` to the contexts that are made while a flag is on, so no other code gains it. */
const findCollector = (): Collect => {
  if (globalThis.gc !== undefined) return globalThis.gc
  setFlagsFromString("--expose-gc")
  const found: unknown = runInNewContext("globalThis.gc")
  setFlagsFromString("--no-expose-gc")
  return Predicate.isFunction(found) ? (options) => found(options) : constVoid
}

let collect: Collect | undefined
let passed = 0

/**
 * Notes that a chunk of a stream has been passed on. Each is a buffer of its own outside V8's heap, and a stream makes
 * so little other garbage that some 60 MB of them would pile up before V8 looked. Collecting the young generation,
 * which is where they are, takes a fraction of a millisecond.
 */
export const passedOn = (chunk: Uint8Array): void => {
  if ((passed += chunk.length) < INTERVAL) return
  passed = 0
  collect ??= findCollector()
  collect({ type: "minor" })
}

/** Gives back the 40 MB or so that loading the code has left behind. It stops the process for a moment. */
export const releaseStartupGarbage = (): void => (collect ??= findCollector())({ type: "major", flavor: "last-resort" })
