/** Paces garbage collection while bodies stream, in a process that has asked for it. An application's never does. */

/** How many bytes may pass between collections. */
const INTERVAL = 4 * 1024 * 1024

let collectYoung: (() => void) | undefined
let passed = 0

/** Has `collect` called whenever a few megabytes more have streamed. Only the owner of the process may ask. */
export const collectWhileStreaming = (collect: () => void): void => {
  collectYoung = collect
}

/**
 * Notes that a chunk of a stream has been passed on. Each is a buffer of its own outside V8's heap, and a stream makes
 * so little other garbage that some 100 MB of them would pile up before V8 looked. Collecting the young generation,
 * which is where they are, takes a fraction of a millisecond.
 */
export const countStreamedBytes = (chunk: Uint8Array): void => {
  if ((passed += chunk.length) < INTERVAL) return
  passed = 0
  collectYoung?.()
}
