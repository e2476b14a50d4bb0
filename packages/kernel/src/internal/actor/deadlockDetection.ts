/** Who is waiting for whom, so that a call that could never be served is refused. */
import { Timeout } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"

/** An actor, as others see it when they wait for it. */
export interface WaitNode {
  readonly name: string
  /** What keeps it from its mailbox. */
  turn: Turn | undefined
}

/** One run of a user's code, during which its actor takes no other message. */
export interface Turn {
  readonly node: WaitNode
  /** Its calls that have no answer yet. */
  readonly calls: Set<{ readonly to: WaitNode }>
}

export const CurrentTurn: Context.Reference<Turn | undefined> = Context.Reference<Turn | undefined>(
  "seawall/Actor/Turn",
  { defaultValue: () => undefined }
)

/** The names along the cycle that a call from `turn` to `target` would close, whichever callers made its other links. */
export const findCycle = (turn: Turn, target: WaitNode): ReadonlyArray<string> | undefined => {
  if (turn.node.turn !== turn) return undefined
  const paths = new Map([[target, [turn.node.name, target.name]]])
  for (const [node, path] of paths) {
    if (node === turn.node) return path
    for (const { to } of node.turn?.calls ?? []) if (!paths.has(to)) paths.set(to, [...path, to.name])
  }
  return undefined
}

/** How long to wait for a user's code. */
export interface TimeLimit {
  readonly millis: number
  /** Ends the wait early. */
  readonly until: Effect.Effect<void>
}

/** How work ended, or why it was given up on. */
export type LimitedExit<A, E> = Exit.Exit<A, E> | "timeout" | "stopped"

/** Runs `work` in a fiber of its own. If it is given up on it is interrupted and not waited for: it may never stop. */
export const runLimited = <A, E, R>(
  work: Effect.Effect<A, E, R>,
  context: Context.Context<R>,
  limit: TimeLimit
): Effect.Effect<LimitedExit<A, E>> =>
  Effect.acquireUseRelease(
    Effect.sync(() => Effect.runForkWith(context)(work)),
    (fiber): Effect.Effect<LimitedExit<A, E>> => {
      const exit = fiber.pollUnsafe()
      if (exit !== undefined) return Effect.succeed(exit)
      return Effect.raceAllFirst([
        Fiber.await(fiber),
        Effect.as(Timeout.sleep(limit.millis), "timeout" as const),
        Effect.as(limit.until, "stopped" as const)
      ])
    },
    (fiber) => Effect.sync(() => fiber.interruptUnsafe())
  )

/** `runLimited`, as a turn of `party`. */
export const runTurn = <A, E, R>(
  node: WaitNode,
  work: Effect.Effect<A, E, R>,
  context: Context.Context<R>,
  limit: TimeLimit
): Effect.Effect<LimitedExit<A, E>> =>
  Effect.ensuring(
    Effect.suspend(() => {
      node.turn = { node, calls: new Set() }
      return runLimited(work, Context.add(context, CurrentTurn, node.turn), limit)
    }),
    Effect.sync(() => (node.turn = undefined))
  )
