/** The schemas of a balancer's options, and the defaults of ejection. */
import * as Schema from "effect/Schema"
import type { Options, Settings as BalancerSettings, Target } from "../../Balancer.ts"
import { pollSettings } from "../health/poller.ts"
import * as Field from "../options/fields.ts"
import type { FieldsOf, Rule } from "../options/fields.ts"
import { millisOr } from "../time/duration.ts"

type EjectionSettings = NonNullable<BalancerSettings["ejection"]>

const DEFAULT_DURATION = 30_000

const ejectionFields: FieldsOf<EjectionSettings> = {
  failureThreshold: Schema.optional(Field.count(1)),
  latencyFactor: Schema.optional(Field.atLeast(1)),
  minLatency: Schema.optional(Field.duration),
  interval: Schema.optional(Field.positiveDuration),
  minimumCalls: Schema.optional(Field.count(1)),
  duration: Schema.optional(Field.positiveDuration),
  multiplier: Schema.optional(Field.atLeast(1)),
  maxDuration: Schema.optional(Field.positiveDuration),
  maxShare: Schema.optional(Field.fraction({ zero: false, one: true }))
}

const ejectionSettings: Schema.Codec<EjectionSettings> = Field.struct<EjectionSettings>(
  ejectionFields,
  Field.needs("minLatency", "latencyFactor"),
  Field.needs("interval", "latencyFactor"),
  Field.needs("minimumCalls", "latencyFactor"),
  ({ duration, maxDuration }) =>
    millisOr(maxDuration, Infinity) < millisOr(duration, DEFAULT_DURATION) && [
      "maxDuration",
      "must not be shorter than duration"
    ]
)

/** Settings with their defaults, and durations in milliseconds. `latencyFactor` is Infinity when it is off. */
export type EjectionConfig = { readonly [K in keyof EjectionSettings]-?: number }

export const resolveEjection = (settings: EjectionSettings): EjectionConfig => {
  const duration = millisOr(settings.duration, DEFAULT_DURATION)
  return {
    failureThreshold: settings.failureThreshold ?? 5,
    latencyFactor: settings.latencyFactor ?? Infinity,
    minLatency: millisOr(settings.minLatency, 10),
    interval: millisOr(settings.interval, 10_000),
    minimumCalls: settings.minimumCalls ?? 5,
    duration,
    multiplier: settings.multiplier ?? 2,
    maxDuration: millisOr(settings.maxDuration, 10 * duration),
    maxShare: settings.maxShare ?? 0.5
  }
}

/** The keys of `Balancer.Settings`. */
export const balancerFields: FieldsOf<BalancerSettings> = {
  strategy: Schema.optional(Field.oneOf("firstAvailable", "roundRobin", "weighted", "random", "leastLoaded")),
  healthCheck: Schema.optional(pollSettings),
  ejection: Schema.optional(ejectionSettings)
}

/** A target's weight. Whole numbers keep the weighted rotation exact. */
const weight = Field.count(0, 1_000_000)

type Named<T> = Omit<Options<T>, "targets">

const namedFields: FieldsOf<Named<unknown>> = {
  name: Field.name,
  ...balancerFields,
  pick: Field.callback(),
  check: Field.callback(),
  shouldFailOver: Field.callback(),
  ...Field.classifier
}

const rules: ReadonlyArray<Rule<Named<unknown>>> = [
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
  options: Field.struct<Options<unknown>>({ ...namedFields, targets }, ...rules),
  named: Field.struct<Named<unknown>>(namedFields, ...rules),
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
