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
export { balancerFields } from "../internal/balancer/settings.ts"
export { sharingFields, sharingRule } from "../internal/distributed/settings.ts"
export { pollFields } from "../internal/health/poller.ts"
export { codeOnly, count, duration, flag, fraction, oneOf, positiveDuration } from "../internal/options/fields.ts"
export { type FieldsOf, type Rule, struct } from "../internal/options/fields.ts"
export { formatPath, printable, suggest } from "../internal/options/issues.ts"
export { size, toBytes } from "../internal/options/size.ts"
export { withKeyAdvice } from "../internal/options/unknownKey.ts"
export { validate } from "../internal/options/validate.ts"
export { backoffFields, backoffRule } from "../internal/retry/backoff.ts"
export { keyedRateFields, keyedRateRule, stackFields, stackRule } from "../internal/stack/settings.ts"
export { toMillis } from "../internal/time/duration.ts"
