/** Parts for the schema of a file that holds Seawall settings among its own, as the gateway's does. */
// By name, since the API's report records the whole of a module that is imported as a namespace.
import { balancerFields as ofBalancer, type BalancerSettings } from "../internal/balancer/settings.ts"
import { pollFields as ofPoll, type PollSettings } from "../internal/health/settings.ts"
import type { FieldsOf, Rule } from "../internal/options/fields.ts"
import { keyedRateFields as ofKeyedRate, type KeyedRateSettings, rateRule } from "../internal/rateLimiter/settings.ts"
import {
  backoffFields as ofBackoff,
  backoffRule as forBackoff,
  type BackoffSettings
} from "../internal/retry/backoff.ts"
import {
  sharingFields as ofSharing,
  sharingRule as forSharing,
  type SharingSettings
} from "../internal/distributed/settings.ts"
import { stackFields as ofStack, stackRule as forStack, type StackSettings } from "../internal/stack/settings.ts"

export {
  codeOnly,
  count,
  duration,
  flag,
  fraction,
  oneOf,
  positiveDuration,
  struct
} from "../internal/options/fields.ts"
export type { FieldsOf, Rule }
export { formatPath, printable, suggest } from "../internal/options/issues.ts"
export { validate } from "../internal/options/validate.ts"
export { size, toBytes } from "../internal/options/size.ts"
export { withKeyAdvice } from "../internal/options/unknownKey.ts"
export { toMillis } from "../internal/time/duration.ts"

/** The keys of `Policy.Settings`. Give `stackRule` with them. */
export const stackFields: FieldsOf<StackSettings> = ofStack

/** Refuses policies that cannot be in one stack. */
export const stackRule: Rule<StackSettings> = forStack

/** The keys of `Retry.BackoffSettings`. Give `backoffRule` with them. */
export const backoffFields: FieldsOf<BackoffSettings> = ofBackoff

/** Refuses an `initialDelay` that is longer than `maxDelay`. */
export const backoffRule: Rule<BackoffSettings> = forBackoff

/** The keys of `RateLimiter.KeyedSettings`. Give `keyedRateRule` with them. */
export const keyedRateFields: FieldsOf<KeyedRateSettings> = ofKeyedRate

/** Requires the key that the strategy needs, and refuses the one that it would ignore. */
export const keyedRateRule: Rule<KeyedRateSettings> = rateRule

/** The keys of `RedisSharing.Settings`. Give `sharingRule` with them. */
export const sharingFields: FieldsOf<SharingSettings> = ofSharing

/** Refuses a `localShare` that would have no effect. */
export const sharingRule: Rule<SharingSettings> = forSharing

/** The keys of `Balancer.Settings`. */
export const balancerFields: FieldsOf<BalancerSettings> = ofBalancer

/** The keys that say how often a health check runs, and how many runs change its state. */
export const pollFields: FieldsOf<PollSettings> = ofPoll
