/**
 * Detects impure code in a kernel during a replay. For one synchronous call, the process's sources of time, randomness and
 * concurrency are replaced by proxies that throw. Nothing else can run during that call, so no other code sees them.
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

/** The kernel function that is running, and its first violation. */
let running: { readonly name: string; violation: DeterminismViolation | undefined } | undefined

const reportViolation = (culprit: string): void => {
  if (running !== undefined) throw (running.violation ??= new DeterminismViolation(running.name, culprit))
}

const scheduling = ["setTimeout", "setInterval", "setImmediate"]

// Left out: `process.nextTick`, which `console.log` needs, and `Promise.prototype.then`, as patching it slows every promise.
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

/** Replaces a function with a proxy that calls `check` first. Returns a function that restores the original. */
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

/** Runs `body` with the proxies installed. They throw only inside `callPure`. */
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
  // Applies the patches to named imports of Node's modules too.
  syncBuiltinESMExports()
  try {
    return body()
  } finally {
    for (const restore of undo.reverse()) restore()
    syncBuiltinESMExports()
  }
}

/** Calls one of a kernel's pure functions. A violation is thrown even if that function caught it. */
export const callPure = <A>(name: string, call: () => A): A => {
  const outer = running
  const current: typeof running = (running = { name, violation: undefined })
  try {
    const result = call()
    if (result instanceof Promise) {
      running = outer
      result.catch(() => undefined)
      current.violation ??= new DeterminismViolation(name, "a promise")
    }
    if (current.violation === undefined) return result
  } catch (thrown) {
    if (current.violation === undefined) throw thrown
  } finally {
    running = outer
  }
  throw current.violation
}
