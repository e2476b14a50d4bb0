/** One stack for each tenant or host, so that one key's failures and bursts cost the others nothing. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidOptions } from "./Errors.ts"
import { makeKeyed } from "./internal/keyed/make.ts"
import type { KeyedOptions, KeyedSettings } from "./internal/keyed/settings.ts"
import type { KeyedEvent, KeyedPolicy, KeyedStats } from "./internal/keyed/types.ts"
import type { Exact } from "./internal/stack/types.ts"

export type { KeyedPolicy }

/** The settings of a keyed stack, which `reconfigure` can change. */
export interface Settings extends KeyedSettings {}

/** What `make` takes: a name, the settings and any hooks. */
export interface Options extends KeyedOptions {}

/** The figures of a keyed stack at one instant. */
export interface Stats extends KeyedStats {}

/** The events about keys themselves. */
export type Event = KeyedEvent

/**
 * Makes a keyed policy from a stack's options and `maxKeys`. At that bound a new key takes the place of an idle one,
 * or is refused with `Overloaded` if all are busy. Closing the scope closes every key's stack.
 */
export const make = <const O extends Options>(
  options: O & Exact<O, Options>
): Effect.Effect<KeyedPolicy<O>, InvalidOptions, Scope.Scope> => makeKeyed<O>(options)
