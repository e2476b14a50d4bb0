/**
 * Parts for a schema of your own settings that includes Seawall's, as the gateway's does. Check options from code with
 * `validate`, or read a file with `ConfigFile.load`.
 *
 * **Example**
 *
 * ```ts
 * import type { Policy } from "@seawall/core"
 * import { SettingsSchema } from "@seawall/core/settings"
 *
 * interface MailerOptions extends Policy.Settings {
 *   readonly batchSize: number
 * }
 *
 * const { count, stackFields, stackRule, struct, validate } = SettingsSchema
 * const schema = struct<MailerOptions>({ ...stackFields, batchSize: count(1, 100) }, stackRule)
 *
 * const options = validate(schema, { batchSize: 20, timeout: "2 seconds" }, "mailer")
 * ```
 */
import type { Settings as BalancerSettings } from "../Balancer.ts"
import * as BalancerSchema from "../internal/balancer/settings.ts"
import * as SharingSchema from "../internal/distributed/settings.ts"
import * as HealthSchema from "../internal/health/settings.ts"
import type { PollSettings } from "../internal/health/settings.ts"
import type { FieldsOf, Rule } from "../internal/options/fields.ts"
import * as BackoffSchema from "../internal/retry/backoff.ts"
import * as StackSchema from "../internal/stack/settings.ts"
import type { Settings as StackSettings } from "../Policy.ts"
import type { KeyedSettings } from "../RateLimiter.ts"
import type { Settings as SharingSettings } from "../redis/RedisSharing.ts"
import type { BackoffSettings } from "../Retry.ts"

export { codeOnly, count, duration, flag, fraction, oneOf, positiveDuration } from "../internal/options/fields.ts"
export { type FieldsOf, type Rule, struct } from "../internal/options/fields.ts"
export { formatPath, printable, suggest } from "../internal/options/issues.ts"
export { size, toBytes } from "../internal/options/size.ts"
export { withKeyAdvice } from "../internal/options/unknownKey.ts"
export { validate } from "../internal/options/validate.ts"
export { toMillis } from "../internal/time/duration.ts"

// The rest are declared again, because a re-export would put the whole of fields.ts in the API report.

/** The keys of `Policy.Settings`. Pass `stackRule` with them. */
export const stackFields: FieldsOf<StackSettings> = StackSchema.stackFields

/** Rejects policies that cannot be in one stack. */
export const stackRule: Rule<StackSettings> = StackSchema.stackRule

/** The keys of `Retry.BackoffSettings`. Pass `backoffRule` with them. */
export const backoffFields: FieldsOf<BackoffSettings> = BackoffSchema.backoffFields

/** Rejects an `initialDelay` that is longer than `maxDelay`. */
export const backoffRule: Rule<BackoffSettings> = BackoffSchema.backoffRule

/** The keys of `RateLimiter.KeyedSettings`. Pass `keyedRateRule` with them. */
export const keyedRateFields: FieldsOf<KeyedSettings> = StackSchema.keyedRateFields

/** Requires the key that the strategy needs, and rejects the key that it would ignore. */
export const keyedRateRule: Rule<KeyedSettings> = StackSchema.rateRule

/** The keys of `RedisSharing.Settings`. Pass `sharingRule` with them. */
export const sharingFields: FieldsOf<SharingSettings> = SharingSchema.sharingFields

/** Rejects a `localShare` that would have no effect. */
export const sharingRule: Rule<SharingSettings> = SharingSchema.sharingRule

/** The keys of `Balancer.Settings`. */
export const balancerFields: FieldsOf<BalancerSettings> = BalancerSchema.balancerFields

/** The keys that set how often a health check runs, and how many results change its state. */
export const pollFields: FieldsOf<PollSettings> = HealthSchema.pollFields
