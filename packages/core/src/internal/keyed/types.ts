import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions, Overloaded } from "../../Errors.ts"
import type { Tunable } from "../pipeline/stage.ts"
import type { Stack, StackError, StackEvent, StackPatch, StackStats } from "../stack/types.ts"
import type { EventBase } from "../telemetry/hub.ts"
import type { Observable } from "../telemetry/monitor.ts"
import type { EvictionLoss } from "./evictionCost.ts"

export interface KeyedStats {
  /** Keys that have a stack. It can exceed `maxKeys` for a while after that is lowered. */
  readonly keys: number
  /** Keys with a call that is running or waiting, a retained permit, or work that is running on. */
  readonly busy: number
  readonly maxKeys: number
  /** Stacks made and evicted, and those evicted before they had fully rested. */
  readonly added: number
  readonly evicted: number
  readonly evictedEarly: number
  /** Calls refused because there was no room for their key. */
  readonly rejected: number
}

export type KeyedEvent = EventBase & { readonly key: string } & (
    | { readonly _tag: "KeyAdded" }
    | { readonly _tag: "KeyEvicted"; readonly state: EvictionLoss }
    | { readonly _tag: "Rejected"; readonly error: Overloaded }
  )

/** One stack for each key, all with options of type `O`. Its events include theirs, each with its key. */
export interface KeyedPolicy<O> extends Observable<
  KeyedStats,
  KeyedEvent | (StackEvent<O> & { readonly key: string })
> {
  /** The policy for one key. It holds nothing: each call finds the key's stack, or makes it. */
  readonly forKey: (key: string) => Tunable<StackError<O> | Overloaded>
  /** The key's own stack, to force its breaker or take its permits. The key is busy until the scope closes. */
  readonly acquire: (key: string) => Effect.Effect<Stack<O>, Overloaded, Scope.Scope>
  /** The stats of every key that has a stack. Reading them does not count as using it. */
  readonly statsByKey: Effect.Effect<ReadonlyMap<string, StackStats<O>>>
  /** Changes the stacks that there are, keeping their state, and those still to be made. */
  readonly reconfigure: (
    patch: StackPatch<O> & { readonly maxKeys?: number | undefined }
  ) => Effect.Effect<void, InvalidOptions>
}
