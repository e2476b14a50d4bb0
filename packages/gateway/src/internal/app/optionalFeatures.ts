/** The parts that a gateway has only if its configuration asks for them. Their code is loaded only then. */
import { Health, type InvalidOptions } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { AdminSources } from "../admin/sources.ts"
import type { AdminPort } from "../admin/listen.ts"
import type { GatewayConfig } from "../config/gateway.ts"
import type { DurableError, DurableOptions } from "../durable/make.ts"
import type { Durable } from "../durable/types.ts"
import type { ListenFailed } from "../listener/listen.ts"

/** The services under which rate limiters and breakers are shared. */
export const loadRedis = Effect.fnUntraced(function* (
  { redis }: GatewayConfig,
  health: Health.Service
): Effect.fn.Return<Context.Context<never>, InvalidOptions, Scope.Scope> {
  if (redis === undefined) return Context.empty()
  const { redisLayer } = yield* Effect.promise(() => import("./redis.ts"))
  return yield* Effect.provideService(Layer.build(redisLayer(redis)), Health.Health, health)
})

export const loadTracer = Effect.fnUntraced(function* ({
  tracing
}: GatewayConfig): Effect.fn.Return<Tracer.Tracer, never, Scope.Scope> {
  if (tracing === undefined) return yield* Tracer.Tracer
  const { makeOtlpTracer } = yield* Effect.promise(() => import("../tracing/otlp.ts"))
  return yield* makeOtlpTracer(tracing)
})

export const loadDurable = Effect.fnUntraced(function* (
  options: DurableOptions
): Effect.fn.Return<Durable | undefined, DurableError, Scope.Scope> {
  if (options.config.store === undefined) return undefined
  const { makeDurable } = yield* Effect.promise(() => import("../durable/make.ts"))
  return yield* makeDurable(options)
})

type OpenAdmin = (
  sources: Omit<AdminSources, "traffic">
) => Effect.Effect<AdminPort | undefined, InvalidOptions | ListenFailed, Scope.Scope>

/** Loads the admin port's code, so that it can later be opened without delay. */
export const loadAdmin = Effect.fnUntraced(function* (config: GatewayConfig): Effect.fn.Return<OpenAdmin> {
  const { admin } = config
  if (admin === undefined) return () => Effect.undefined
  const { openAdminPort } = yield* Effect.promise(() => import("../admin/listen.ts"))
  return (sources) => openAdminPort({ ...config, admin }, sources)
})
