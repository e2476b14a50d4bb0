/**
 * Allows or denies each action of a durable run, before it is logged or started. By default all are allowed.
 *
 * **Example**
 *
 * ```ts
 * import { Authorizer } from "@seawall/kernel"
 *
 * // Provide this layer to a kernel's layer.
 * export const Budget = Authorizer.layer({ maxCalls: 20, maxCost: 5, exempt: ["refund"] })
 * ```
 */
import type { InvalidOptions } from "@seawall/core"
import { SettingsSchema } from "@seawall/core/settings"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"

/** An action that a run requests. It is authorized once, however many attempts it then takes. */
export interface Request {
  readonly kernel: string
  readonly runId: string
  readonly action: string
  /** The action's input, in stored form. */
  readonly input: Schema.Json
  /** The number of actions that the run has been allowed so far, and the cost that their attempts reported. */
  readonly calls: number
  readonly cost: number
}

/** Whether an action may run. */
export type Decision = { readonly _tag: "Allow" } | { readonly _tag: "Deny"; readonly reason: string }

/** Lets the action run. */
export const allow: Decision = { _tag: "Allow" }

/** The reason is logged, and reaches the reducer as the action's failure. */
export const deny = (reason: string): Decision => ({ _tag: "Deny", reason })

/** What an authorizer implements. */
export interface Service {
  readonly authorize: (request: Request) => Effect.Effect<Decision>
}

const allowAll: Service = { authorize: () => Effect.succeed(allow) }

/** The authorizer that a kernel's layer uses. */
export const Authorizer: Context.Reference<Service> = Context.Reference("seawall/Authorizer", {
  defaultValue: () => allowAll
})

/** An allow-list, and budgets for each run. */
export interface Options {
  /** The names of the actions that may run. Default: all. */
  readonly allow?: ReadonlyArray<string> | undefined
  /** The most actions that one run is allowed. Default: no limit. */
  readonly maxCalls?: number | undefined
  /** Denies every action once a run has cost this much. The last action can exceed it, as cost is known only afterwards. */
  readonly maxCost?: number | undefined
  /** Actions that the budgets do not stop, such as a refund. */
  readonly exempt?: ReadonlyArray<string> | undefined
}

const names = Schema.optional(Schema.Array(Schema.String).annotate({ expected: "a list of actions' names" }))
const expected = "a number of at least 0"

const schema = SettingsSchema.struct<Options>({
  allow: names,
  maxCalls: Schema.optional(SettingsSchema.count(0)),
  maxCost: Schema.optional(Schema.Number.annotate({ expected }).check(Schema.isGreaterThanOrEqualTo(0, { expected }))),
  exempt: names
})

const decide = (
  { allow: allowed, maxCalls = Infinity, maxCost = Infinity, exempt }: Options,
  request: Request
): Decision => {
  const { action, calls, cost } = request
  if (allowed?.includes(action) === false) return deny(`The action ${action} is not on the allow-list.`)
  if (exempt?.includes(action) === true) return allow
  if (calls >= maxCalls) return deny(`The run has used its budget of ${maxCalls} calls.`)
  return cost >= maxCost ? deny(`The run has cost ${cost}, and its budget is ${maxCost}.`) : allow
}

/** An allow-list and budgets for each run, for use alone or inside an authorizer of your own. */
export const make = (options: Options): Effect.Effect<Service, InvalidOptions> =>
  Effect.map(SettingsSchema.validate(schema, options, "authorizer"), (valid) => ({
    authorize: (request) => Effect.succeed(decide(valid, request))
  }))

/** Provides an allow-list and budgets for each run. */
export const layer = (options: Options): Layer.Layer<never, InvalidOptions> => Layer.effect(Authorizer, make(options))

/** Allows every action, as happens when no authorizer is provided. */
export const layerAllowAll: Layer.Layer<never> = Layer.succeed(Authorizer, allowAll)
