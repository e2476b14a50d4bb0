/** A configuration as code may give it. It differs from one that was loaded or is in use only in that sizes may have units. */
import type { SizeInput } from "@seawall/core"
import type { GatewayConfig } from "./gateway.ts"
import type { PoolConfig } from "./pool.ts"
import type { Handler, RouteConfig } from "./route.ts"

type WithSizeInputs<Options> = {
  readonly [K in keyof Options]: K extends `max${string}Bytes`
    ? Options[K] | SizeInput
    : K extends "limits" | "durable" | "cache" | "coalesce"
      ? WithSizeInputs<Options[K]>
      : Options[K]
}

export interface RouteInput<R = never> extends WithSizeInputs<Omit<RouteConfig, "handler">> {
  readonly handler?: Handler<R> | undefined
}

/** A gateway's settings, in which a size may be written as `"10MB"` or `"1 MiB"`. */
export interface ConfigInput<R = never> extends WithSizeInputs<Omit<GatewayConfig, "pools" | "routes">> {
  readonly pools?: Readonly<Record<string, WithSizeInputs<PoolConfig>>> | undefined
  readonly routes: ReadonlyArray<RouteInput<R>>
}
