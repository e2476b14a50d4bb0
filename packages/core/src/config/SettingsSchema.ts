/** Parts for the schema of a file that holds Seawall settings among its own, as the gateway's does. */
export { balancerFields } from "../internal/balancer/settings.ts"
export { pollFields } from "../internal/health/settings.ts"
export {
  codeOnly,
  count,
  duration,
  type FieldsOf,
  flag,
  fraction,
  oneOf,
  positiveDuration,
  type Rule,
  struct
} from "../internal/options/fields.ts"
export { formatPath, suggest } from "../internal/options/problems.ts"
export { validate } from "../internal/options/settings.ts"
export { keyedRateFields, rateRule } from "../internal/rate/settings.ts"
export { backoffFields, backoffRule } from "../internal/retry/backoff.ts"
export { sharingFields, sharingRule } from "../internal/sharing/settings.ts"
export { stackFields, stackRule } from "../internal/stack/settings.ts"
export { toMillis } from "../internal/time/duration.ts"
