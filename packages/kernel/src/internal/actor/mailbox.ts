/** The actor's front door: it takes or refuses each request, and sees that each gets one answer. */
import { Priority } from "@seawall/core"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Latch from "effect/Latch"
import { type ActorCycle, type ActorUnavailable, cycle, unavailable } from "./errors.ts"
import { PriorityQueue } from "./priorityQueue.ts"
import type { AnyEffect } from "./options.ts"
import { CurrentTurn, findCycle, type WaitNode, type Turn } from "./deadlockDetection.ts"

export interface Message {
  readonly _tag: "Message"
  readonly name: string
  readonly payload: ReadonlyArray<unknown>
  readonly durable: boolean
  /** The actor's services, with the caller's deadline, priority and span. */
  readonly context: Context.Context<never>
}

export type Request = Message | { readonly _tag: "Checkpoint" | "PeriodicCheckpoint" | "Probe" | "Recover" }

/** How far a request has got. `declined`: its handler gave a typed error. */
export interface Receipt {
  progress: "waiting" | "refused" | "started" | "declined"
}

export interface Envelope {
  readonly request: Request
  readonly receipt: Receipt
  /** Whether its sender is still waiting. */
  open: boolean
  /** Only the first answer counts. */
  readonly answer: (answer: AnyEffect) => void
}

export class Mailbox implements WaitNode {
  readonly name: string
  turn: Turn | undefined = undefined
  rejected = 0
  private closedReason: "outOfService" | "stopped" | undefined = undefined
  private checkpointDue = false
  private readonly mailbox: PriorityQueue<Envelope>
  private readonly arrival = Latch.makeUnsafe(false)

  constructor(name: string, capacity: number) {
    this.name = name
    this.mailbox = new PriorityQueue(capacity)
  }

  get queued(): number {
    return this.mailbox.size
  }

  /** Waits for the answer. A sender that is interrupted takes its request back, unless that has started. */
  send(request: Request, receipt: Receipt = { progress: "waiting" }): AnyEffect {
    return Effect.withFiber((fiber) =>
      Effect.callback<unknown, unknown>((resume) => {
        const sender = fiber.getRef(CurrentTurn)
        const link = { to: this }
        const close = (): void => {
          letter.open = false
          sender?.calls.delete(link)
          this.mailbox.remove(letter)
        }
        const letter: Envelope = {
          request,
          receipt,
          open: true,
          answer(answer) {
            if (!letter.open) return
            close()
            // On the next tick, so that the sender's code never runs in the middle of the actor's.
            fiber.currentDispatcher.scheduleTask(() => resume(answer), 0)
          }
        }
        const path = sender && findCycle(sender, this)
        if (path !== undefined) this.reject(letter, cycle(this.name, path))
        else {
          sender?.calls.add(link)
          this.admit(letter, fiber.getRef(Priority.Current))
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
    this.admit({ request, receipt: { progress: "waiting" }, open: false, answer: constVoid }, "normal")
  }

  /** The next letter, or nothing once the actor has stopped. */
  readonly next: Effect.Effect<Envelope | undefined> = Effect.suspend(() => {
    const letter = this.mailbox.take()
    if (letter?.request._tag === "PeriodicCheckpoint") this.checkpointDue = false
    if (letter !== undefined || this.closedReason === "stopped") return Effect.succeed(letter)
    this.arrival.closeUnsafe()
    // Waking on the next tick keeps handlers off the stack of their callers.
    return this.arrival.await.pipe(Effect.andThen(Effect.yieldNow), Effect.andThen(this.next))
  })

  refuse(letter: Envelope, reason: ActorUnavailable["reason"]): void {
    this.reject(letter, unavailable(this.name, reason))
  }

  /** Refuses those who wait and all who come later, or with no reason takes messages again. Stopping is final. */
  setShut(reason: "outOfService" | "stopped" | undefined): void {
    if (this.closedReason === "stopped") return
    this.closedReason = reason
    if (reason === undefined) return
    for (const letter of this.mailbox.drain({ urgent: reason === "stopped" })) this.refuse(letter, reason)
    this.arrival.openUnsafe()
  }

  private reject(letter: Envelope, error: ActorUnavailable | ActorCycle): void {
    if (letter.request._tag === "Message") this.rejected++
    letter.receipt.progress = "refused"
    letter.answer(Effect.fail(error))
  }

  private admit(letter: Envelope, priority: Priority.Priority): void {
    const urgent = letter.request._tag !== "Message" && letter.request._tag !== "Checkpoint"
    if (this.closedReason === "stopped" || (this.closedReason !== undefined && !urgent))
      return this.refuse(letter, this.closedReason)
    if (urgent) this.mailbox.offerUrgent(letter)
    else {
      const displaced = this.mailbox.offer(letter, priority)
      if (displaced !== undefined) this.refuse(displaced, displaced === letter ? "mailboxFull" : "shed")
    }
    this.arrival.openUnsafe()
  }
}
