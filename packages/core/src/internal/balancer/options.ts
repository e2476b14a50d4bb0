import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { CheckResult } from "../health/state.ts"
import * as Field from "../options/fields.ts"
import type { Classifier } from "../pipeline/hooks.ts"
import { balancerFields, type BalancerSettings, weight } from "./settings.ts"

/** One resource to pick among. */
export interface Target<T> {
  /** Unique in its balancer. It shows in stats, events and spans, and keeps the target's state across `setTargets`. */
  readonly id: string
  readonly value: T
  /** Its share of the calls, as a whole number. The default is 1, and 0 takes no new calls. */
  readonly weight?: number | undefined
}

/** A target that a custom strategy may pick. */
export interface Candidate<T> {
  readonly id: string
  readonly value: T
  readonly weight: number
  /** The attempts that it is running. */
  readonly load: number
}

/** Chooses one of `candidates`, which is never empty, or none to refuse the call. `context` is the caller's. */
export type Picker<T> = (
  candidates: ReadonlyArray<Candidate<T>>,
  context: Context.Context<never>
) => Candidate<T> | undefined

/** Everything that `reconfigure` can change. */
export interface Tuning<T, R = never> extends BalancerSettings {
  /** A custom strategy, in place of `strategy`. */
  readonly pick?: Picker<T> | undefined
  /**
   * Turns active health checks on. It gives one run of a target's check, as for `Health`. A run that gives `"neutral"`
   * says nothing of the target.
   */
  readonly check?: ((value: T) => Effect.Effect<CheckResult | "neutral", unknown, R | Scope.Scope>) | undefined
  /**
   * Turns failover on. It says whether an error shows that the target never got the call, as a refused connection does.
   * Such a call goes to another target at once, and the policies around the balancer see one attempt.
   */
  readonly shouldFailOver?: ((error: unknown) => boolean) | undefined
}

export interface Named<T, R = never> extends Tuning<T, R>, Classifier {
  readonly name: string
}

/** What `make` takes: a name, the targets, the settings and any hooks. */
export interface Options<T, R = never> extends Named<NoInfer<T>, R> {
  readonly targets: ReadonlyArray<Target<T>>
}

const namedFields = <T>(): Field.FieldsOf<Named<T>> => ({
  name: Field.name,
  ...balancerFields,
  pick: Field.callback(),
  check: Field.callback(),
  shouldFailOver: Field.callback(),
  ...Field.classifier
})

const rules = <T>(): ReadonlyArray<Field.Rule<Named<T>>> => [
  ({ strategy, pick }) => strategy !== undefined && pick !== undefined && ["pick", "cannot be given with strategy"],
  ({ healthCheck, check }) =>
    healthCheck !== undefined && check === undefined && ["check", "is required with healthCheck"]
]

const targets: Schema.Codec<ReadonlyArray<Target<unknown>>> = Schema.Array(
  Schema.Struct({ id: Field.name, value: Schema.Unknown, weight: Schema.optional(weight) }).annotate({
    expected: "a target with an id and a value"
  })
)
  .annotate({ expected: "a list of targets" })
  .check(
    Schema.makeFilter((list) => {
      const seen = new Set<string>()
      return list.flatMap(({ id }, index) =>
        seen.size === seen.add(id).size ? [{ path: [index, "id"], issue: `repeats ${JSON.stringify(id)}` }] : []
      )
    })
  )

const untyped = {
  options: Field.struct<Options<unknown>>({ ...namedFields(), targets }, ...rules()),
  named: Field.struct<Named<unknown>>(namedFields(), ...rules()),
  targets: Schema.Struct({ name: Field.name, targets })
}

interface Schemas<T> {
  /** What `make` takes. */
  readonly options: Schema.Codec<Options<T>>
  /** The same without the targets, for `reconfigure`. */
  readonly named: Schema.Codec<Named<T>>
  readonly targets: Schema.Codec<Pick<Options<T>, "name" | "targets">>
}

/** The schemas pass values and functions through untouched, so one set serves every type of resource. */
export const schemasOf = <T>(): Schemas<T> => untyped as unknown as Schemas<T>
