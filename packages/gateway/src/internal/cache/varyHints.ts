import { type InvalidOptions, ResultCache } from "@seawall/core"
import { HttpRules } from "@seawall/core/http"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { Found } from "./lookup.ts"

/** The headers that set one audience apart from another, or `apart` if the answer was for nobody else. */
export type Hint = ReadonlyArray<string> | "apart"

/** What the latest answer for each key was like, so that requests do not wait for one that they cannot have. */
export interface Hints {
  readonly get: (key: string) => Effect.Effect<Hint>
  /** With `apart`, even an answer that could be shared is of no use to a request that waits for it. */
  readonly learn: (key: string, found: Found, apart?: boolean) => Effect.Effect<void>
}

const none: Hint = []

export const makeHints = Effect.fnUntraced(function* (
  name: string
): Effect.fn.Return<Hints, InvalidOptions, Scope.Scope> {
  const hints = yield* ResultCache.make<string, Hint>({ name: `${name}/unshared`, maxSize: 10_000, ttl: "5 seconds" })
  return {
    get: (key) =>
      Effect.map(
        hints.get(key),
        Option.getOrElse(() => none)
      ),
    learn(key, found, apart = false) {
      // A failure says nothing of the next answer.
      const broken = "state" in found.reply && found.reply.state === "broken"
      if (broken || HttpRules.classifyStatus(found.status) !== "success") return Effect.void
      if (apart || found._tag === "Unshared") return hints.set(key, "apart")
      return found.audience.names.length > 0 ? hints.set(key, found.audience.names) : hints.invalidate(key)
    }
  }
})
