/** The gateway's signal handlers. This file imports nothing, so that they are installed before the rest has loaded. */

let pending = false

const markPending = (): void => void (pending = true)

/** Keeps SIGHUP from ending the process. A SIGHUP that arrives before `onHangUp` is called stays pending. */
export const deferHangUps = (): void => void process.off("SIGHUP", markPending).on("SIGHUP", markPending)

/** Runs `task` for SIGHUP, never concurrently. Any number of signals while it is running cause one more call. */
export const onHangUp = (task: () => Promise<unknown>): void => {
  let busy = false
  const work = async (): Promise<void> => {
    if (busy) return
    busy = true
    while (pending) {
      pending = false
      await task()
    }
    busy = false
  }
  deferHangUps()
  process.on("SIGHUP", () => void work())
  void work()
}

/** Log rotation scripts for nginx or Envoy send SIGUSR1, on which Node would open its debugger to every local user. */
export const ignoreLogSignal = (): void => void process.on("SIGUSR1", () => {})

/** Under npm or npx, one Ctrl-C arrives twice within this time: from the terminal, and forwarded by npm. */
const DUPLICATE_SIGINT_MILLIS = 1000

/**
 * Makes a Ctrl-C during the shutdown end the process at once. A second SIGTERM does not: it too arrives twice when a
 * supervisor signals the process group, and a supervisor can use SIGKILL instead.
 */
export const exitAtSecondInterrupt = (): void => {
  let stoppingSince = Infinity
  const stop = (): void => void (stoppingSince = Math.min(stoppingSince, performance.now()))
  process.on("SIGTERM", stop)
  process.on("SIGINT", () => (performance.now() - stoppingSince > DUPLICATE_SIGINT_MILLIS ? process.exit(130) : stop()))
}
