/** An actor's mailbox: admits or rejects each request, detects deadlocks, and delivers exactly one reply. */
import { Priority } from "@seawall/core"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { constVoid } from "effect/Function"
import * as Latch from "effect/Latch"
import type { ActorCycle, ActorUnavailable } from "../../ActorErrors.ts"
import { cycle, unavailable } from "./errors.ts"
import type { AnyEffect } from "./options.ts"

/** One run of a user's code, such as a handler, during which its actor takes no other message. */
interface Turn {
  readonly owner: Mailbox
  /** The calls that this turn is waiting for. They are the edges of the wait-for graph. */
  readonly calls: Set<{ readonly to: Mailbox }>
}

export const CurrentTurn: Context.Reference<Turn | undefined> = Context.Reference<Turn | undefined>(
  "seawall/Actor/Turn",
  { defaultValue: () => undefined }
)

/** Searches the wait-for graph for a cycle that a call from `turn` to `target` would close, and returns its actors. */
const findCycle = (turn: Turn, target: Mailbox): ReadonlyArray<string> | undefined => {
  if (turn.owner.turn !== turn) return undefined
  const paths = new Map([[target, [turn.owner.name, target.name]]])
  for (const [node, path] of paths) {
    if (node === turn.owner) return path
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

type MailboxRequest = Message | { readonly _tag: "Checkpoint" | "PeriodicCheckpoint" | "Probe" | "Recover" }

/** How far a request has got. `failed` means that its handler failed with a typed error. */
export interface Receipt {
  progress: "waiting" | "rejected" | "started" | "failed"
}

export interface Envelope {
  readonly request: MailboxRequest
  readonly receipt: Receipt
  /** Whether the sender is still waiting. */
  open: boolean
  /** Removes the request from the mailbox, and resumes the sender. Only the first reply counts. */
  readonly reply: (result: AnyEffect) => void
}

/** A bounded queue, by priority and then first in, first out. */
export class Mailbox {
  readonly name: string
  /** The turn in progress. */
  turn: Turn | undefined = undefined
  rejected = 0
  private closedReason: "outOfService" | "stopped" | undefined = undefined
  private checkpointDue = false
  private readonly capacity: number
  /** Probes, periodic checkpoints and `recover`. They go first, and do not count against the capacity. */
  private readonly urgent = new Set<Envelope>()
  /** One queue for each priority, highest first. A `Set` keeps its order, and can remove an item from the middle. */
  private readonly queues = Priority.levels.map(() => new Set<Envelope>())
  private readonly arrival = Latch.makeUnsafe(false)

  constructor(name: string, capacity: number) {
    this.name = name
    this.capacity = capacity
  }

  get queued(): number {
    return this.queues.reduce((sum, queue) => sum + queue.size, 0)
  }

  /** Waits for the reply. If the sender is interrupted, a request that is still queued is removed. */
  send(request: MailboxRequest, receipt: Receipt = { progress: "waiting" }): AnyEffect {
    return Effect.withFiber((fiber) =>
      Effect.callback<unknown, unknown>((resume) => {
        const sender = fiber.getRef(CurrentTurn)
        const call = { to: this }
        const close = (): void => {
          envelope.open = false
          sender?.calls.delete(call)
          this.remove(envelope)
        }
        const envelope: Envelope = {
          request,
          receipt,
          open: true,
          reply(result) {
            if (!envelope.open) return
            close()
            // On the next tick, so that the sender's code never runs in the middle of the actor's.
            fiber.currentDispatcher.scheduleTask(() => resume(result), 0)
          }
        }
        const path = sender && findCycle(sender, this)
        if (path !== undefined) this.rejectWith(envelope, cycle(this.name, path))
        else {
          sender?.calls.add(call)
          this.admit(envelope, fiber.getRef(Priority.Current))
        }
        return Effect.sync(close)
      })
    )
  }

  /** Puts a periodic checkpoint at the front of the queue, unless one is there already. */
  requestCheckpoint(): void {
    if (this.checkpointDue) return
    this.checkpointDue = true
    const request = { _tag: "PeriodicCheckpoint" } as const
    this.admit({ request, receipt: { progress: "waiting" }, open: false, reply: constVoid }, "normal")
  }

  /** Waits for the next envelope. Returns `undefined` once the actor has stopped. */
  readonly next: Effect.Effect<Envelope | undefined> = Effect.suspend(() => {
    const queue = this.urgent.size > 0 ? this.urgent : this.queues.find(({ size }) => size > 0)
    const envelope = queue?.values().next().value
    if (envelope !== undefined) this.remove(envelope)
    if (envelope?.request._tag === "PeriodicCheckpoint") this.checkpointDue = false
    if (envelope !== undefined || this.closedReason === "stopped") return Effect.succeed(envelope)
    this.arrival.closeUnsafe()
    // Waking on the next tick keeps handlers off the stack of their callers.
    return this.arrival.await.pipe(Effect.andThen(Effect.yieldNow), Effect.andThen(this.next))
  })

  reject(envelope: Envelope, reason: ActorUnavailable["reason"]): void {
    this.rejectWith(envelope, unavailable(this.name, reason))
  }

  /** Rejects queued and future messages, or with `undefined` admits messages again. `stopped` is final. */
  setClosed(reason: "outOfService" | "stopped" | undefined): void {
    if (this.closedReason === "stopped") return
    this.closedReason = reason
    if (reason === undefined) return
    for (const queue of reason === "stopped" ? [this.urgent, ...this.queues] : this.queues) {
      for (const envelope of queue) this.reject(envelope, reason)
      queue.clear()
    }
    this.arrival.openUnsafe()
  }

  private rejectWith(envelope: Envelope, error: ActorUnavailable | ActorCycle): void {
    if (envelope.request._tag === "Message") this.rejected++
    envelope.receipt.progress = "rejected"
    envelope.reply(Effect.fail(error))
  }

  private remove(envelope: Envelope): void {
    this.urgent.delete(envelope)
    for (const queue of this.queues) queue.delete(envelope)
  }

  private admit(envelope: Envelope, priority: Priority.Priority): void {
    const urgent = envelope.request._tag !== "Message" && envelope.request._tag !== "Checkpoint"
    if (this.closedReason === "stopped" || (this.closedReason !== undefined && !urgent))
      return this.reject(envelope, this.closedReason)
    const rank = Priority.levels.indexOf(priority)
    const queue = urgent ? this.urgent : this.queues[rank]
    if (queue === undefined) return this.reject(envelope, "mailboxFull")
    if (!urgent && this.queued >= this.capacity) {
      // The newest request of the lowest priority is shed, if that priority is lower than this one's.
      const shed = Array.from(this.queues.findLast((lower, index) => index > rank && lower.size > 0) ?? []).at(-1)
      if (shed === undefined) return this.reject(envelope, "mailboxFull")
      this.reject(shed, "shed")
    }
    queue.add(envelope)
    this.arrival.openUnsafe()
  }
}
