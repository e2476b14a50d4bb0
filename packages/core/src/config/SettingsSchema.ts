/** Parts for the schema of a file that holds Seawall settings among its own, as the gateway's does. */
import * as Balancer from "../internal/balancer/settings.ts"
import * as Health from "../internal/health/settings.ts"
import type { FieldsOf, Rule } from "../internal/options/fields.ts"
import * as Rate from "../internal/rate/settings.ts"
import * as Backoff from "../internal/retry/backoff.ts"
import * as Sharing from "../internal/sharing/settings.ts"
import * as Stack from "../internal/stack/settings.ts"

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
export { formatPath, suggest } from "../internal/options/problems.ts"
export { validate } from "../internal/options/settings.ts"
export { toMillis } from "../internal/time/duration.ts"

/** The keys of `Policy.Settings`. Give `stackRule` with them. */
export const stackFields: FieldsOf<Stack.StackSettings> = Stack.stackFields

/** Refuses policies that cannot be in one stack. */
export const stackRule: Rule<Stack.StackSettings> = Stack.stackRule

/** The keys of `Retry.BackoffSettings`. Give `backoffRule` with them. */
export const backoffFields: FieldsOf<Backoff.BackoffSettings> = Backoff.backoffFields

/** Refuses an `initialDelay` that is longer than `maxDelay`. */
export const backoffRule: Rule<Backoff.BackoffSettings> = Backoff.backoffRule

/** The keys of `RateLimiter.KeyedSettings`. Give `keyedRateRule` with them. */
export const keyedRateFields: FieldsOf<Rate.KeyedRateSettings> = Rate.keyedRateFields

/** Requires the key that the strategy needs, and refuses the one that it would ignore. */
export const keyedRateRule: Rule<Rate.KeyedRateSettings> = Rate.rateRule

/** The keys of `RedisSharing.Settings`. Give `sharingRule` with them. */
export const sharingFields: FieldsOf<Sharing.SharingSettings> = Sharing.sharingFields

/** Refuses a `localShare` that would have no effect. */
export const sharingRule: Rule<Sharing.SharingSettings> = Sharing.sharingRule

/** The keys of `Balancer.Settings`. */
export const balancerFields: FieldsOf<Balancer.BalancerSettings> = Balancer.balancerFields

/** The keys that say how often a health check runs, and how many runs change its state. */
export const pollFields: FieldsOf<Health.PollSettings> = Health.pollFields
