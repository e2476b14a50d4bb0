import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import { define } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import { backoffRule } from "../retry/backoff.ts"
import { reconnectFields, type ReconnectSettings } from "./settings.ts"

/** What `make` takes: a name, how to connect, and the settings. */
export interface Options<C, E = never, R = never> extends ReconnectSettings {
  readonly name: string
  /** Opens a connection in the `Scope` that it is given, which is closed when the connection is lost. */
  readonly connect: Effect.Effect<C, E, R>
  /** Whether an error of a call means that the connection is lost. */
  readonly isConnectionError: (error: unknown) => boolean
  /** Whether an error of `connect` is worth another attempt. By default all are. */
  readonly shouldRetryConnect?: ((error: E) => boolean) | undefined
}

const untyped = define<ReconnectSettings, Omit<Options<unknown, unknown>, keyof ReconnectSettings | "name">>(
  reconnectFields,
  {
    connect: Field.codeOnly("an Effect", Effect.isEffect),
    isConnectionError: Field.codeOnly("a function", Predicate.isFunction),
    shouldRetryConnect: Field.callback()
  },
  backoffRule
).options

/** The schema passes `connect` and the hooks through untouched, so it serves every type of connection. */
export const optionsOf = <C, E>(): Schema.Codec<Options<C, E>> => untyped as unknown as Schema.Codec<Options<C, E>>
