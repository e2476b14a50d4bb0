/** Helpers that `PolicyClient` and `PolicyMiddleware` both use to build the options of a call. */
import type { CallOptions } from "../../Policy.ts"
import { CurrentDeadline } from "../deadline/context.ts"
import type { AnyFiber } from "../runtime/fibers.ts"

/** Applies a user's options over `base`. Undefined ones are ignored. `retry` and `hedge` can only be turned off. */
export const mergeCallOptions = <A>(base: CallOptions<A>, overrides: CallOptions<A> | undefined): CallOptions<A> =>
  overrides === undefined
    ? base
    : {
        ...base,
        ...Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined)),
        retry: base.retry !== false && overrides.retry !== false,
        hedge: base.hedge !== false && overrides.hedge !== false
      }

/** Call this as a call begins. It returns a test of whether an attempt still runs under the caller's own deadline. */
export const makeInheritedDeadlineTest = (caller: AnyFiber): ((attempt: AnyFiber) => boolean) => {
  const inherited = caller.getRef(CurrentDeadline)
  return (attempt) => inherited !== undefined && attempt.getRef(CurrentDeadline) === inherited
}
