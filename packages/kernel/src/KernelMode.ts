/** Whether a kernel runs for real, and how closely it is checked. */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"

/**
 * `record` is `normal` with a hash of each state in the log. `replay` and `verify` never run a handler or append: there,
 * `runUntilBlocked` replays or verifies what is stored.
 */
export type Mode = "normal" | "record" | "replay" | "verify"

/** A kernel's layer takes the one that is provided to it. The default is `normal`. */
export const KernelMode: Context.Reference<Mode> = Context.Reference<Mode>("seawall/KernelMode", {
  defaultValue: () => "normal"
})

/** Sets the mode of the kernels that are made under the layer. */
export const layer = (mode: Mode): Layer.Layer<never> => Layer.succeed(KernelMode, mode)
