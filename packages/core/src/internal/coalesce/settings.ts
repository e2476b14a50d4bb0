import * as Schema from "effect/Schema"
import { define, type Definition } from "../options/definition.ts"
import * as Field from "../options/fields.ts"
import { type DurationInput, millisOr } from "../time/duration.ts"

export interface CoalesceSettings {
  /** How long a lookup takes new callers for, so that one that hangs cannot block its key. The default is a minute. */
  readonly maxLookupAge?: DurationInput | undefined
}

export const coalesceFields: Field.FieldsOf<CoalesceSettings> = {
  maxLookupAge: Schema.optional(Field.positiveDuration)
}

export const coalesce: Definition<CoalesceSettings, unknown> = define<CoalesceSettings>(coalesceFields, {})

export const maxLookupAgeOf = (settings: CoalesceSettings): number => millisOr(settings.maxLookupAge, 60_000)
