/** The actor's front door: it takes or refuses each request, and sees that each gets one answer. */
import { Priority } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Latch from "effect/Latch"
import { type ActorCycle, type ActorUnavailable, cycle, unavailable } from "./errors.ts"
import type { AnyEffect } from "./options.ts"
import { PriorityQueue } from "./priorityQueue.ts"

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

export interface Message {
  readonly _tag: "Message"
  readonly name: string
  readonly payload: ReadonlyArray<unknown>
  readonly durable: boolean
  /** The actor's services, with the caller's deadline, priority and span. */
  readonly context: Context.Context<never>
}

export type MailboxRequest = Message | { readonly _tag: "Checkpoint" | "PeriodicCheckpoint" | "Probe" | "Recover" }

/** How far a request has got. `declined`: its handler gave a typed error. */
export interface Delivery {
  progress: "waiting" | "rejected" | "started" | "failed"
}

export interface Envelope {
  readonly request: MailboxRequest
  readonly delivery: Delivery
  /** Whether its sender is still waiting. */
  open: boolean
  /** Only the first answer counts. */
  readonly reply: (reply: AnyEffect) => void
}

export class Mailbox implements WaitNode {
  readonly name: string
  turn: Turn | undefined = undefined
  rejected = 0
  private closedReason: "outOfService" | "stopped" | undefined = undefined
  private checkpointDue = false
  private readonly queue: PriorityQueue<Envelope>
  private readonly arrival = Latch.makeUnsafe(false)

  constructor(name: string, capacity: number) {
    this.name = name
    this.queue = new PriorityQueue(capacity)
  }

  get queued(): number {
    return this.queue.size
  }

  /** Waits for the answer. A sender that is interrupted takes its request back, unless that has started. */
  send(request: MailboxRequest, delivery: Delivery = { progress: "waiting" }): AnyEffect {
    return Effect.withFiber((fiber) =>
      Effect.callback<unknown, unknown>((resume) => {
        const sender = fiber.getRef(CurrentTurn)
        const call = { to: this }
        const close = (): void => {
          envelope.open = false
          sender?.calls.delete(call)
          this.queue.remove(envelope)
        }
        const envelope: Envelope = {
          request,
          delivery,
          open: true,
          reply(reply) {
            if (!envelope.open) return
            close()
            // On the next tick, so that the sender's code never runs in the middle of the actor's.
            fiber.currentDispatcher.scheduleTask(() => resume(reply), 0)
          }
        }
        const path = sender && findCycle(sender, this)
        if (path !== undefined) this.reject(envelope, cycle(this.name, path))
        else {
          sender?.calls.add(call)
          this.admit(envelope, fiber.getRef(Priority.Current))
        }
        return Effect.sync(close)
      })
    )
  }

  /** Asks for a checkpoint ahead of the queue, unless one has been asked for already. */
  requestCheckpoint(): void {
    if (this.checkpointDue) return
    this.checkpointDue = true
    const request = { _tag: "PeriodicCheckpoint" } as const
    this.admit({ request, delivery: { progress: "waiting" }, open: false, reply: constVoid }, "normal")
  }

  /** The next letter, or nothing once the actor has stopped. */
  readonly next: Effect.Effect<Envelope | undefined> = Effect.suspend(() => {
    const envelope = this.queue.take()
    if (envelope?.request._tag === "PeriodicCheckpoint") this.checkpointDue = false
    if (envelope !== undefined || this.closedReason === "stopped") return Effect.succeed(envelope)
    this.arrival.closeUnsafe()
    // Waking on the next tick keeps handlers off the stack of their callers.
    return this.arrival.await.pipe(Effect.andThen(Effect.yieldNow), Effect.andThen(this.next))
  })

  refuse(envelope: Envelope, reason: ActorUnavailable["reason"]): void {
    this.reject(envelope, unavailable(this.name, reason))
  }

  /** Refuses those who wait and all who come later, or with no reason takes messages again. Stopping is final. */
  setClosed(reason: "outOfService" | "stopped" | undefined): void {
    if (this.closedReason === "stopped") return
    this.closedReason = reason
    if (reason === undefined) return
    for (const envelope of this.queue.drain({ urgent: reason === "stopped" })) this.refuse(envelope, reason)
    this.arrival.openUnsafe()
  }

  private reject(envelope: Envelope, error: ActorUnavailable | ActorCycle): void {
    if (envelope.request._tag === "Message") this.rejected++
    envelope.delivery.progress = "rejected"
    envelope.reply(Effect.fail(error))
  }

  private admit(envelope: Envelope, priority: Priority.Priority): void {
    const urgent = envelope.request._tag !== "Message" && envelope.request._tag !== "Checkpoint"
    if (this.closedReason === "stopped" || (this.closedReason !== undefined && !urgent))
      return this.refuse(envelope, this.closedReason)
    if (urgent) this.queue.offerUrgent(envelope)
    else {
      const displaced = this.queue.offer(envelope, priority)
      if (displaced !== undefined) this.refuse(displaced, displaced === envelope ? "mailboxFull" : "shed")
    }
    this.arrival.openUnsafe()
  }
}
