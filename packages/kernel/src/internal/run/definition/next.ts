import type { DurationInput } from "@seawall/core"

/** What a kernel wants next. Make one with the second argument of `step`. */
export type Next =
  | { readonly _tag: "Emit"; readonly events: ReadonlyArray<unknown> }
  | { readonly _tag: "Do"; readonly action: string; readonly input: unknown }
  | { readonly _tag: "Sleep"; readonly duration: DurationInput }
  | {
      readonly _tag: "WaitSignal"
      readonly signals: ReadonlyArray<string>
      readonly timeout: DurationInput | undefined
    }
  | { readonly _tag: "Interrupt"; readonly reason: string }
  | { readonly _tag: "Complete"; readonly result: unknown }
  | { readonly _tag: "Fail"; readonly message: string; readonly recoverable: boolean }

/** A value as the arguments of a call, so that one of type `void` can be left out. */
export type Argument<A> = [A] extends [never] ? [value: never] : [undefined] extends [A] ? [value?: A] : [value: A]

/** The ways to answer `step`, typed by a kernel's own events, actions' inputs, signals' names and result. */
export interface Choices<Own, Inputs, Signal extends string, Result> {
  /** Logs events of the kernel's own, together, and gives each to the reducer. */
  readonly emit: (...events: ReadonlyArray<Own>) => Next
  /** Runs an action. The reducer gets `ACTION.succeeded` or `ACTION.failed`. */
  readonly do: <Name extends keyof Inputs & string>(action: Name, ...input: Argument<Inputs[Name]>) => Next
  /** Waits, across restarts. The reducer gets `slept`. */
  readonly sleep: (duration: DurationInput) => Next
  /** Waits for a signal, or for the first of several. The reducer gets `SIGNAL.received` or `timedOut`. */
  readonly waitSignal: (
    signal: Signal | ReadonlyArray<Signal>,
    options?: { readonly timeout?: DurationInput | undefined }
  ) => Next
  /** Stops until somebody calls `resume`. The reducer gets `resumed`. */
  readonly interrupt: (reason: string) => Next
  readonly complete: (...result: Argument<Result>) => Next
  /** Ends the run. If that is recoverable, `retry` can make it go on, and the reducer then gets `retried`. */
  readonly fail: (message: string, options?: { readonly recoverable?: boolean | undefined }) => Next
}

export const choices: Choices<unknown, Record<string, unknown>, string, unknown> = {
  emit: (...events) => ({ _tag: "Emit", events }),
  do: (action, ...[input]) => ({ _tag: "Do", action, input }),
  sleep: (duration) => ({ _tag: "Sleep", duration }),
  waitSignal: (signal, options) => ({ _tag: "WaitSignal", signals: [signal].flat(), timeout: options?.timeout }),
  interrupt: (reason) => ({ _tag: "Interrupt", reason }),
  complete: (result) => ({ _tag: "Complete", result }),
  fail: (message, options) => ({ _tag: "Fail", message, recoverable: options?.recoverable === true })
}
