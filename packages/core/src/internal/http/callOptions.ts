/** What the client wrapper and the middleware share in making a call. None of it is public. */
import type { CallOptions } from "../pipeline/hooks.ts"
import { CurrentDeadline } from "../deadline/context.ts"
import type { AnyFiber } from "../time/timers.ts"

/** Lays a user's options over `base`. One that is undefined changes nothing, and repeats can only be turned off. */
export const mergeCallOptions = <A>(base: CallOptions<A>, overrides: CallOptions<A> | undefined): CallOptions<A> =>
  overrides === undefined
    ? base
    : {
        ...base,
        ...Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined)),
        retry: base.retry !== false && overrides.retry !== false,
        hedge: base.hedge !== false && overrides.hedge !== false
      }

/** Given a call's fiber as the call begins, tells whether an attempt's time is set by the caller and not the policy. */
export const makeInheritedDeadlineTest = (caller: AnyFiber): ((attempt: AnyFiber) => boolean) => {
  const inherited = caller.getRef(CurrentDeadline)
  return (attempt) => inherited !== undefined && attempt.getRef(CurrentDeadline) === inherited
}
