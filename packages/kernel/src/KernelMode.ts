/**
 * Selects whether a kernel executes its runs or only replays them, and how closely they are checked.
 *
 * **Example**
 *
 * ```ts
 * import { KernelMode } from "@seawall/kernel"
 *
 * // Provide this layer to a kernel's layer, so that `verify` can compare states as well as decisions.
 * export const Recording = KernelMode.layer("record")
 * ```
 */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"

/**
 * `record` is `normal` with a hash of each state in the log. `replay` and `verify` never run a handler or append: there,
 * `runUntilBlocked` replays or verifies what is stored.
 */
export type Mode = "normal" | "record" | "replay" | "verify"

/** The mode that a kernel's layer uses. Default: `normal`. */
export const KernelMode: Context.Reference<Mode> = Context.Reference<Mode>("seawall/KernelMode", {
  defaultValue: () => "normal"
})

/** Provides a mode to kernels. */
export const layer = (mode: Mode): Layer.Layer<never> => Layer.succeed(KernelMode, mode)
