/** Implements `schemaState` and `customState`, behind one interface. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Ref from "effect/Ref"
import * as Schema from "effect/Schema"
import type * as Actor from "../../Actor.ts"
import * as Checkpoint from "../../Checkpoint.ts"
import { toJson, toLooseCodec } from "../json.ts"
import { messageOf } from "../messageOf.ts"

/** One instance's state. */
export interface StateCell<S> {
  /** What the handlers receive. */
  readonly handle: S
  /** Whether changes stay out of the state until `commit`. If not, an interrupted handler leaves it half-changed. */
  readonly transactional: boolean
  /** Drops the changes that were not committed. */
  readonly begin: () => void
  /** Keeps the changes, and returns whether there may have been any. */
  readonly commit: () => boolean
  readonly checkpoint: (actor: string) => Effect.Effect<Checkpoint.Checkpoint, unknown>
}

interface StateFactory<S> {
  readonly initial: Effect.Effect<StateCell<S>, unknown>
  readonly restore: (checkpoint: Checkpoint.Checkpoint) => Effect.Effect<StateCell<S>, unknown>
  /** What is wrong with the state's options. It is reported when an actor is created with them. */
  readonly problem: string | undefined
}

const StateKey = "~seawall/Actor/State"

const stateFrom = <S, R>(factory: StateFactory<S>): Actor.State<S, R> => ({ [StateKey]: factory })

// Only `stateFrom` writes this key.
export const factoryOf = <S>(state: Actor.State<S, unknown>): StateFactory<S> => state[StateKey] as StateFactory<S>

export const isState = (u: unknown): boolean => Predicate.hasProperty(u, StateKey)

/** The checkpoint is intact, but its state is not what this code expects. */
export class StateMismatch extends Error {}

/** Runs a user's function that returns a value or an effect. The actor provides the services that `State` declares. */
const toEffect = <A, R>(evaluate: () => A | Effect.Effect<A, unknown, R>): Effect.Effect<A, unknown> =>
  Effect.suspend(() => {
    const value = evaluate()
    return (Effect.isEffect(value) ? value : Effect.succeed(value)) as Effect.Effect<A, unknown>
  })

// These three are the stored format, which every later release must read.
const REGION = "actor_state"
const FORMAT = ["seawall.actor.format", "json-1"] as const
const VERSION = "seawall.actor.version"

const EXCESS_FIELD_WARNING =
  "An actor's state has a field or key that its schema does not describe, and that is not stored."

const readJson = (checkpoint: Checkpoint.Checkpoint): { readonly json: unknown; readonly version: number } => {
  const { custom } = checkpoint.metadata
  const bytes = Option.getOrUndefined(Checkpoint.getMemory(checkpoint, REGION))
  const version = Number(custom.get(VERSION))
  if (custom.get(FORMAT[0]) !== FORMAT[1] || bytes === undefined || !Number.isSafeInteger(version)) {
    throw new StateMismatch("It was not written by this release's Actor.schemaState. Read it with Actor.customState.")
  }
  return { json: JSON.parse(new TextDecoder().decode(bytes)), version }
}

type SchemaOptions<S, R, R2> = Parameters<typeof Actor.schemaState<S, R, R2>>[0]
type CustomOptions<S, R, R2, R3> = Parameters<typeof Actor.customState<S, R, R2, R3>>[0]

export const schemaState = <S, R, R2>(options: SchemaOptions<S, R, R2>): Actor.State<Ref.Ref<S>, R | R2> => {
  const { schema, initial, version = 1, migrate } = options
  const encode = (value: S, onExcessProperty: "error" | "ignore") =>
    toEffect(() =>
      Effect.catch(Schema.encodeEffect(Schema.toCodecJson(schema))(value, { onExcessProperty }), () =>
        Effect.flatMap(Schema.encodeEffect(toLooseCodec(schema))(value, { onExcessProperty }), (encoded) =>
          Effect.try({ try: () => toJson(encoded), catch: (thrown) => thrown })
        )
      )
    )
  // A stored field that the schema no longer has would otherwise be dropped silently, and then overwritten.
  const decode = (json: unknown) =>
    toEffect(() => Schema.decodeUnknownEffect(Schema.toCodecJson(schema))(json, { onExcessProperty: "error" }))
  const asMismatch = (describe: (problem: string) => string) =>
    Effect.mapError((cause: unknown) => new StateMismatch(describe(messageOf(cause)), { cause }))

  /** Encodes the state and decodes it again, since text that cannot be read must never replace a checkpoint. */
  const serialize = Effect.fnUntraced(function* (value: S) {
    // Encode strictly first, or a union takes the first member that fits in part, and drops the other fields.
    const json = yield* Effect.catch(encode(value, "error"), (excess) =>
      Effect.tap(encode(value, "ignore"), () => Effect.logWarning(EXCESS_FIELD_WARNING, String(excess)))
    )
    const text = JSON.stringify(json)
    return { text, copy: yield* decode(JSON.parse(text)) }
  })

  const cellOf = (value: S, step: bigint): StateCell<Ref.Ref<S>> => {
    const handle = Ref.makeUnsafe(value)
    return {
      handle,
      transactional: true,
      begin: () => void (handle.ref.current = value),
      commit() {
        if (Object.is(handle.ref.current, value)) return false
        value = handle.ref.current
        step++
        return true
      },
      checkpoint: (actor) =>
        Effect.map(Effect.annotateLogs(serialize(value), { actor }), ({ text }) =>
          Checkpoint.make({
            kernelId: actor,
            kernelType: "seawall.actor",
            currentStep: step,
            custom: new Map([FORMAT, [VERSION, String(version)]])
          }).pipe(Checkpoint.addMemory(REGION, new TextEncoder().encode(text)))
        )
    }
  }

  // Each instance starts from a round trip through the stored form, so a state that cannot be saved fails at once.
  const copyOf = (value: S) => Effect.map(serialize(value), ({ copy }) => copy)

  const read = (json: unknown, stored: number): Effect.Effect<S, StateMismatch> => {
    if (stored === version) {
      const advice = `Raise the state's version to ${version + 1}, and give migrate.`
      return decode(json).pipe(asMismatch((problem) => `It does not fit the schema: ${problem}\n${advice}`))
    }
    const versions = `It has version ${stored} of the state, and this code has version ${version}.`
    if (stored > version) return Effect.fail(new StateMismatch(`${versions} Run the newer code.`))
    if (migrate === undefined) return Effect.fail(new StateMismatch(`${versions} Give the state a migrate function.`))
    return toEffect(() => migrate(json, stored)).pipe(
      Effect.flatMap(copyOf),
      Effect.catchDefect(Effect.fail),
      asMismatch((problem) => `${versions} Its migrate gave no valid state: ${problem}`)
    )
  }

  const problem = (): string | undefined => {
    if (!Schema.isSchema(schema)) return "needs a schema"
    if (!Number.isSafeInteger(version) || version < 1) return "must have a version that is a whole number of at least 1"
    return migrate === undefined || Predicate.isFunction(migrate) ? undefined : "must have a function as its migrate"
  }

  return stateFrom({
    initial: Effect.map(copyOf(initial), (value) => cellOf(value, 0n)),
    restore: (checkpoint) =>
      Effect.sync(() => readJson(checkpoint)).pipe(
        Effect.flatMap((stored) => read(stored.json, stored.version)),
        Effect.map((value) => cellOf(value, checkpoint.metadata.currentStep))
      ),
    problem: problem()
  })
}

const readerOf =
  (checkpoint: Checkpoint.Checkpoint): Actor.ReadInto =>
  (name, target) => {
    const bytes = Option.getOrUndefined(Checkpoint.getMemory(checkpoint, name))
    const region = `memory region ${JSON.stringify(name)}`
    if (bytes === undefined) throw new StateMismatch(`It has no ${region}. Handle that in restore.`)
    if (bytes.length !== target.byteLength) {
      throw new StateMismatch(`Its ${region} has ${bytes.length} bytes, and restore expects ${target.byteLength}.`)
    }
    new Uint8Array(target.buffer, target.byteOffset, target.byteLength).set(bytes)
    return target
  }

export const customState = <S, R, R2, R3>(options: CustomOptions<S, R, R2, R3>): Actor.State<S, R | R2 | R3> => {
  const cellOf = (handle: S): StateCell<S> => ({
    handle,
    transactional: false,
    begin() {},
    commit: () => true,
    checkpoint: () => toEffect(() => options.checkpoint(handle))
  })
  const missing = (["initial", "checkpoint", "restore"] as const).find((key) => !Predicate.isFunction(options[key]))
  return stateFrom({
    initial: Effect.map(toEffect(options.initial), cellOf),
    restore: (checkpoint) => toEffect(() => options.restore(checkpoint, readerOf(checkpoint))).pipe(Effect.map(cellOf)),
    problem: missing && `must have a function as its ${missing}`
  })
}
