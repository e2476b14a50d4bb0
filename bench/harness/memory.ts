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
