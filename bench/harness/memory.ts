import { setFlagsFromString } from "node:v8"

// V8 drops the code of functions that have not run for a while. That frees megabytes, and would hide a leak of as many.
setFlagsFromString("--no-flush-bytecode")

/** The bytes of the JavaScript heap and of buffers, after a full collection. The process needs `--expose-gc`. */
export const liveBytes = (): number => {
  if (globalThis.gc === undefined) throw new Error("Run this with --expose-gc.")
  // The second collection waits for the buffers that the first one freed.
  globalThis.gc()
  globalThis.gc()
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

export const liveMegabytes = (): number => liveBytes() / 1e6
