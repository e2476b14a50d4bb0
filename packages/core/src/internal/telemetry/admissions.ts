import * as Duration from "effect/Duration"
import type { AnyFiber } from "../runtime/fibers.ts"
import { annotate, annotateError, type Emit } from "./monitor.ts"

export type AdmissionEvent<E> =
  | { readonly _tag: "PermitAcquired"; readonly waited: Duration.Duration }
  | { readonly _tag: "Rejected"; readonly error: E }

/** Counts and reports the calls that a limiting policy lets in and turns away. */
export class Admissions<E extends { readonly _tag: string; readonly policy: string }> {
  admitted = 0
  rejected = 0
  private readonly waitAttribute: string
  private readonly emitter: () => Emit<AdmissionEvent<E>> | undefined

  constructor(spanPrefix: string, emitter: () => Emit<AdmissionEvent<E>> | undefined) {
    this.waitAttribute = `${spanPrefix}.wait_ms`
    this.emitter = emitter
  }

  admit(fiber: AnyFiber, waitedMillis: number): void {
    this.admitted++
    if (waitedMillis > 0) annotate(fiber, this.waitAttribute, waitedMillis)
    this.emitter()?.routine?.({ _tag: "PermitAcquired", waited: Duration.millis(waitedMillis) })
  }

  reject(fiber: AnyFiber, error: E): E {
    this.rejected++
    this.emitter()?.({ _tag: "Rejected", error })
    return annotateError(fiber, error)
  }
}
