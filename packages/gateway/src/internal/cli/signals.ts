/** What signals mean to a gateway. This file imports nothing heavy, so that it can be in place at once. */
import { constants } from "node:os"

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

/** Under npm or npx one Ctrl-C arrives twice, from the terminal and passed on by npm, within this many milliseconds. */
const ECHO = 250

/** Makes a second SIGTERM or SIGINT end the process at once, with the status that a shell gives for that signal. */
export const exitAtSecondSignal = (): void => {
  let first: { readonly signal: string; readonly time: number } | undefined
  for (const signal of ["SIGTERM", "SIGINT"] as const) {
    process.on(signal, () => {
      const time = performance.now()
      if (first === undefined) first = { signal, time }
      else if (signal !== "SIGINT" || first.signal !== "SIGINT" || time - first.time > ECHO) {
        process.exit(128 + constants.signals[signal])
      }
    })
  }
}
