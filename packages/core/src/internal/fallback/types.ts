import type * as Effect from "effect/Effect"
import type * as Types from "effect/Types"

/** Exactly one kind of fallback for errors `E`. It gives a `B`, or fails with `E2`. */
export type Choice<E, B, E2, R2> =
  | { readonly value: B; readonly compute?: never; readonly effect?: never }
  | { readonly compute: (error: E) => B; readonly value?: never; readonly effect?: never }
  | {
      readonly effect: Effect.Effect<B, E2, R2> | ((error: E) => Effect.Effect<B, E2, R2>)
      readonly value?: never
      readonly compute?: never
    }

/** The tags that `W`, a tag or a list of them, may hold. */
type MayPick<W> = (W extends ReadonlyArray<infer Tag> ? Tag : W) & string

type Alone<Tag> = Types.IsUnion<Tag> extends true ? never : Tag

/** The tags that `W` is sure to hold. Only their errors can leave the type. */
type MustPick<W> = string &
  (Alone<W> extends infer One
    ? One extends readonly [infer First, ...infer Rest]
      ? Alone<First> | MustPick<Rest>
      : One
    : never)

export interface When {
  <E, const W extends Types.Tags<E> | ReadonlyArray<Types.Tags<E>>, B, E2 = never, R2 = never>(
    tags: W,
    fallback: Choice<Types.ExtractTag<E, MayPick<W>>, B, E2, R2>
  ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, Types.ExcludeTag<E, MustPick<W>> | E2, R | R2>
  <E, Picked extends E, B, E2 = never, R2 = never>(
    guard: (error: Types.NoInfer<E>) => error is Picked,
    fallback: Choice<Types.NoInfer<Picked>, B, E2, R2>
  ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, Exclude<E, Picked> | E2, R | R2>
  <Picked, B, E2 = never, R2 = never>(
    guard: (error: unknown) => error is Picked,
    fallback: Choice<Types.NoInfer<Picked>, B, E2, R2>
  ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, Exclude<E, Picked> | E2, R | R2>
  <E, B, E2 = never, R2 = never>(
    test: (error: Types.NoInfer<E>) => boolean,
    fallback: Choice<Types.NoInfer<E>, B, E2, R2>
  ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, E | E2, R | R2>
}

/** The fallbacks, as pipeable steps. */
export interface Steps {
  /** Falls back to a value. */
  readonly value: <B>(value: B) => <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, never, R>
  /** Falls back to a value that is worked out from the error. */
  readonly compute: <E, B>(
    f: (error: Types.NoInfer<E>) => B
  ) => <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, never, R>
  /** Falls back to another effect, which may be chosen from the error. If it fails too, the caller gets its error. */
  readonly effect: {
    <B, E2, R2>(
      backup: Effect.Effect<B, E2, R2>
    ): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, E2, R | R2>
    <E, B, E2, R2>(
      backup: (error: Types.NoInfer<E>) => Effect.Effect<B, E2, R2>
    ): <A, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A | B, E2, R | R2>
  }
  /** Falls back for some errors only: by tag, by a list of tags, by a type guard or by a test. */
  readonly when: When
}
