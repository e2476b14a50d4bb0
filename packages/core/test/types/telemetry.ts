import { type CircuitBreaker, Telemetry } from "@seawall/core"
import type { Stream } from "effect"
import { expectTypeOf } from "vitest"

declare const breaker: CircuitBreaker.CircuitBreaker

const changes = breaker.events.pipe(Telemetry.only("CircuitStateChanged"))
expectTypeOf<Stream.Success<typeof changes>["to"]>().toEqualTypeOf<CircuitBreaker.State>()

const some = Telemetry.events.pipe(Telemetry.only("TargetEjected", "TargetReturned"))
expectTypeOf<Stream.Success<typeof some>["_tag"]>().toEqualTypeOf<"TargetEjected" | "TargetReturned">()

// @ts-expect-error A breaker has no such event.
breaker.events.pipe(Telemetry.only("TargetEjected"))
