/**
 * The determinism guard. For the length of one synchronous call, the process's sources of time, chance and concurrency
 * are replaced by traps. Nothing else can run in that time, so no other code ever sees them.
 */
import childProcess from "node:child_process"
import crypto from "node:crypto"
import { syncBuiltinESMExports } from "node:module"
import timers from "node:timers"
import timerPromises from "node:timers/promises"
import workerThreads from "node:worker_threads"

/** A function that must be pure did something that a replay could not repeat. */
export class DeterminismViolation extends Error {
  readonly culprit: string

  constructor(where: string, culprit: string) {
    super(`${where} used ${culprit}, but it must be pure. Use an event's time, next.sleep, or an action`)
    this.culprit = culprit
  }
}

/** The pure function that is running, and the first thing that it should not have done. */
let running: { readonly name: string; fault: DeterminismViolation | undefined } | undefined

const reportViolation = (culprit: string): void => {
  if (running !== undefined) throw (running.fault ??= new DeterminismViolation(running.name, culprit))
}

const scheduling = ["setTimeout", "setInterval", "setImmediate"]

// Not `process.nextTick`, which `console.log` needs, nor `Promise.prototype.then`, whose change would slow every promise.
const forbidden: ReadonlyArray<readonly [owner: object, prefix: string, names: ReadonlyArray<string>]> = [
  [Date, "Date.", ["now"]],
  [Math, "Math.", ["random"]],
  [performance, "performance.", ["now"]],
  [process.hrtime, "process.hrtime.", ["bigint"]],
  [process, "process.", ["hrtime", "uptime"]],
  [globalThis.crypto, "crypto.", ["randomUUID", "getRandomValues"]],
  [crypto, "crypto.", ["randomUUID", "randomBytes", "randomInt", "randomFill", "randomFillSync"]],
  [crypto, "crypto.", ["generateKey", "generateKeySync", "generateKeyPair", "generateKeyPairSync"]],
  [globalThis, "", [...scheduling, "queueMicrotask", "fetch"]],
  [timers, "", scheduling],
  [timerPromises, "", scheduling],
  [timerPromises.scheduler, "scheduler.", ["wait", "yield"]],
  [AbortSignal, "AbortSignal.", ["timeout"]],
  [childProcess, "child_process.", ["spawn", "spawnSync", "exec", "execSync", "execFile", "execFileSync", "fork"]],
  [workerThreads, "new ", ["Worker"]]
]

/** Puts a proxy in front of a function, and returns the way to take it out again. */
const intercept = (
  owner: object,
  name: string,
  check: (args: ReadonlyArray<unknown>, constructed: boolean) => void
) => {
  const descriptor = Object.getOwnPropertyDescriptor(owner, name)
  const value: unknown = new Proxy(Reflect.get(owner, name), {
    apply: (original, self, args) => (check(args, false), Reflect.apply(original, self, args)),
    construct: (original, args, target) => (
      check(args, true),
      Reflect.construct(original, args, target === value ? original : target)
    )
  })
  Reflect.defineProperty(owner, name, {
    value,
    configurable: true,
    writable: true,
    enumerable: descriptor?.enumerable ?? false
  })
  return () =>
    descriptor === undefined ? Reflect.deleteProperty(owner, name) : Reflect.defineProperty(owner, name, descriptor)
}

/** Runs `body` with the traps set. They spring only inside `pure`. */
export const withDeterminismGuard = <A>(body: () => A): A => {
  const undo = forbidden.flatMap(([owner, prefix, names]) =>
    names.map((name) => intercept(owner, name, () => reportViolation(`${prefix}${name}()`)))
  )
  undo.push(
    intercept(globalThis, "Date", (args, constructed) => {
      if (!constructed || args.length === 0) reportViolation(constructed ? "new Date()" : "Date()")
    })
  )
  // Code that copies or compares values may ask whether `value.constructor === Date`.
  const { constructor } = Date.prototype
  Reflect.set(Date.prototype, "constructor", Date)
  undo.push(() => Reflect.set(Date.prototype, "constructor", constructor))
  // This carries the change to names imported from Node's modules.
  syncBuiltinESMExports()
  try {
    return body()
  } finally {
    for (const restore of undo.reverse()) restore()
    syncBuiltinESMExports()
  }
}

/** Calls one of a kernel's pure functions. A trap that it sprang is thrown even if the function caught it. */
export const callPure = <A>(name: string, call: () => A): A => {
  const outer = running
  const current: typeof running = (running = { name, fault: undefined })
  try {
    const result = call()
    if (result instanceof Promise) {
      running = outer
      result.catch(() => undefined)
      current.fault ??= new DeterminismViolation(name, "a promise")
    }
    if (current.fault === undefined) return result
  } catch (thrown) {
    if (current.fault === undefined) throw thrown
  } finally {
    running = outer
  }
  throw current.fault
}
