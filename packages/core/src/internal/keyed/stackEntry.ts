import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as References from "effect/References"
import * as Scope from "effect/Scope"
import type { Overloaded } from "../../Errors.ts"
import type { ListNode } from "../collections/linkedList.ts"
import type { Handler } from "../pipeline/call.ts"
import type { Classifier } from "../pipeline/hooks.ts"
import type { Tunable } from "../pipeline/stage.ts"
import { CurrentKey } from "../distributed/backend.ts"
import { assemble, type Assembly, toStack } from "../stack/make.ts"
import type { Members } from "../stack/policyTable.ts"
import type { StackSettings } from "../stack/settings.ts"
import type { Stack } from "../stack/types.ts"
import { type EventBase, Hub } from "../telemetry/hub.ts"
import { EnclosingHub } from "../telemetry/monitor.ts"
import type { EvictionLoss, IdleStack } from "./evictionCost.ts"

/** Passes a stack's events on with the key that it serves. */
class KeyedHub extends Hub<EventBase & { readonly key?: string }> {
  private readonly key: string

  constructor(parent: Hub<EventBase>, key: string) {
    super(parent)
    this.key = key
  }

  override publish(event: EventBase): void {
    super.publish({ ...event, key: this.key })
  }
}

/** Hides what a stack logs as it is made or changed, such as the warning about chaos, when another key's has said it. */
export const withoutLogs = <A, E, R>(self: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.provideService(self, References.MinimumLogLevel, "None")

/** What the stacks of one keyed policy are made in. */
export interface KeyedContext {
  readonly context: Context.Context<never>
  readonly hub: Hub<EventBase>
}

/** One key's stack. */
export class StackEntry {
  readonly key: string
  readonly scope: Scope.Closeable = Scope.makeUnsafe()
  /** Calls, and work that has outlived its call, that are using it. */
  refCount = 0
  idleSince: number
  idlePosition: ListNode<StackEntry> | Exclude<EvictionLoss, "rested"> | undefined = undefined
  /** What `forKey` gives, which costs as much to build as a call does to run. */
  policy: Tunable<Overloaded> | undefined = undefined
  private readonly madeAt: number
  private readonly assembly: Assembly
  private publicStack: Stack<StackSettings> | undefined = undefined
  private cached:
    | { readonly next: Handler; readonly shared: Classifier | undefined; readonly handler: Handler }
    | undefined = undefined

  /** Making a stack waits for nothing. Doing it in one step means that no two calls can make the same key's. */
  constructor(key: string, options: Assembly["options"], keyedContext: KeyedContext, quiet: boolean, now: number) {
    const context = keyedContext.context.pipe(
      Context.add(Scope.Scope, this.scope),
      Context.add(EnclosingHub, new KeyedHub(keyedContext.hub, key)),
      Context.add(CurrentKey, key)
    )
    const make = assemble(options)
    this.assembly = Effect.runSyncWith(context)(quiet ? withoutLogs(make) : make)
    this.key = key
    this.madeAt = this.idleSince = now
  }

  /** Calls do not need it, so it is made only for a key that is acquired, read or changed. */
  get stack(): Stack<StackSettings> {
    return (this.publicStack ??= toStack<StackSettings>(this.assembly))
  }

  /** The stack in front of `next`, which is the same for every call unless the policy is part of a composition. */
  handler(next: Handler, shared: Classifier | undefined): Handler {
    if (this.cached?.next !== next || this.cached.shared !== shared) {
      this.cached = { next, shared, handler: this.assembly.stage.wrap(next, shared) }
    }
    return this.cached.handler
  }

  read(): IdleStack {
    // Each member is the policy that its key names.
    const circuitBreaker = this.assembly.members.get("circuitBreaker") as Members["circuitBreaker"] | undefined
    const rateLimiter = this.assembly.members.get("rateLimiter") as Members["rateLimiter"] | undefined
    return {
      circuitBreaker: circuitBreaker && Effect.runSync(circuitBreaker.stats),
      rateLimiter: rateLimiter && Effect.runSync(rateLimiter.stats),
      madeAt: this.madeAt,
      idleSince: this.idleSince
    }
  }
}
