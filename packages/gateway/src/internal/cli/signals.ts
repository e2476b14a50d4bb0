/** What signals mean to a gateway. This file imports nothing heavy, so that it can be in place at once. */

let missed = false

const defer = (): void => void (missed = true)

/** Keeps SIGHUP from ending the process. One that comes before `onHangUp` is remembered. */
export const deferHangUps = (): void => void process.off("SIGHUP", defer).on("SIGHUP", defer)

/** Runs `task` for SIGHUP, one at a time. Any number of signals during a run cause one more. */
export const onHangUp = (task: () => Promise<unknown>): void => {
  let busy = false
  const work = async (): Promise<void> => {
    if (busy) return
    busy = true
    while (missed) {
      missed = false
      await task()
    }
    busy = false
  }
  deferHangUps()
  process.on("SIGHUP", () => void work())
  void work()
}

/** Rotation scripts written for nginx or Envoy send SIGUSR1, at which Node would open its debugger to every local user. */
export const ignoreLogSignal = (): void => void process.on("SIGUSR1", () => {})

/** Under npm or npx one Ctrl-C arrives twice, from the terminal and passed on by npm, within this many milliseconds. */
const ECHO = 1000

/**
 * Makes a Ctrl-C during the shutdown end the process at once. SIGTERM never does: a supervisor that signals a whole
 * group of processes has it arrive twice too, and has SIGKILL for when it means it.
 */
export const exitAtSecondInterrupt = (): void => {
  let stoppingSince = Infinity
  const stop = (): void => void (stoppingSince = Math.min(stoppingSince, performance.now()))
  process.on("SIGTERM", stop)
  process.on("SIGINT", () => (performance.now() - stoppingSince > ECHO ? process.exit(130) : stop()))
}
