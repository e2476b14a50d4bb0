import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { parseReply, type PermitReply, type PermitRequest } from "./rateScript.ts"

/** A limiter, as the exchange sees it. */
export interface BatchClient {
  /** Whether a pause that began in this process is still in force. */
  readonly hasOwnPause: boolean
  /** What it wants to know at the moment of sending. */
  buildRequest(): PermitRequest
  onReply(reply: PermitReply): void
  /** No answer is coming, so it must decide by itself. */
  decideLocally(): void
}

/** The most limiters in one run of the script, so that none holds Redis for more than a few milliseconds. */
const MAX_BATCH_SIZE = 128

/** The most runs in one round trip. */
const MAX_BATCHES = 4

/** The most calls that may wait for an answer, over all limiters. */
const MAX_BACKLOG = 100_000

/**
 * Gathers the limiters' questions into round trips. One is under way at a time and takes all that are waiting, so a
 * lone call goes at once and batches grow with the load.
 */
export class Batcher {
  available = false
  /** Calls that wait for an answer rather than for a turn. */
  backlog = 0
  readonly totals = { roundTrips: 0, admittedLocally: 0, rejectedLocally: 0 }
  /** Open while there is something to send. */
  readonly hasRequests: Latch.Latch = Latch.makeUnsafe()
  /** The milliseconds spent on slow round trips so far. */
  private totalSlowMillis = 0
  /** Each with what `spent` was when it asked, oldest first. */
  private readonly pending = new Map<BatchClient, number>()
  /** Limiters with something to say and no call that waits on it. They fill what room a round trip has left. */
  private readonly lowPriority = new Set<BatchClient>()
  private inFlight: Array<BatchClient> = []
  private readonly paused = new Set<BatchClient>()

  get full(): boolean {
    return this.backlog >= MAX_BACKLOG
  }

  get idle(): boolean {
    return this.pending.size + this.lowPriority.size === 0
  }

  enqueue(client: BatchClient): void {
    if (!this.available) return client.decideLocally()
    if (!this.pending.has(client)) this.pending.set(client, this.totalSlowMillis)
    this.hasRequests.openUnsafe()
  }

  /** Takes back a question that has not gone yet, so that calls which have given up hold up no others. */
  dequeue(client: BatchClient): void {
    if (this.pending.delete(client) && this.idle) this.hasRequests.closeUnsafe()
  }

  /** Asks when no call is held up by it, so that new settings for a great many keys delay nobody. */
  enqueueLowPriority(client: BatchClient): void {
    if (!this.available) return
    this.lowPriority.add(client)
    this.hasRequests.openUnsafe()
  }

  /** Asks one question of its own, and gives nothing if no answer is coming. */
  requestOnce(buildRequest: () => PermitRequest): Effect.Effect<PermitReply | undefined> {
    return Effect.withFiber((fiber) =>
      Effect.callback((resume) => {
        const onReply = (reply?: PermitReply) =>
          fiber.currentDispatcher.scheduleTask(() => resume(Effect.succeed(reply)), 0)
        const client: BatchClient = { hasOwnPause: false, buildRequest, onReply, decideLocally: onReply }
        this.enqueue(client)
        return Effect.sync(() => this.dequeue(client))
      })
    )
  }

  /** Has a pause told to Redis again after an outage, which it may have missed or forgotten. */
  trackPause(client: BatchClient): void {
    this.paused.add(client)
  }

  forgetEndedPauses(): void {
    for (const client of this.paused) if (!client.hasOwnPause) this.paused.delete(client)
  }

  /** Starts a round trip, which `deliver` or `suspend` ends. It gives the questions for each run of the script. */
  collect(): ReadonlyArray<ReadonlyArray<PermitRequest>> {
    this.inFlight = []
    this.takeFrom(this.pending.keys(), MAX_BATCH_SIZE * MAX_BATCHES)
    this.takeFrom(this.lowPriority, MAX_BATCH_SIZE)
    if (this.idle) this.hasRequests.closeUnsafe()
    this.totals.roundTrips++
    return Arr.chunksOf(
      this.inFlight.map((client) => client.buildRequest()),
      MAX_BATCH_SIZE
    )
  }

  /** Hands out a round trip's replies, and returns how long the oldest question has now waited behind slow ones. */
  deliver(replies: ReadonlyArray<string>, slowMillis: number): number {
    this.totalSlowMillis += slowMillis
    for (const [index, reply] of replies.entries()) this.inFlight[index]?.onReply(parseReply(reply))
    this.inFlight = []
    return this.totalSlowMillis - (this.pending.values().next().value ?? this.totalSlowMillis)
  }

  resume(): void {
    this.available = true
    for (const client of this.paused) this.enqueue(client)
  }

  suspend(): void {
    const abandoned = [...this.inFlight, ...this.pending.keys()]
    this.available = false
    this.inFlight = []
    this.pending.clear()
    this.lowPriority.clear()
    this.hasRequests.closeUnsafe()
    for (const client of abandoned) client.decideLocally()
  }

  private takeFrom(clients: Iterable<BatchClient>, upTo: number): void {
    for (const client of clients) {
      if (this.inFlight.length >= upTo) return
      this.pending.delete(client)
      this.lowPriority.delete(client)
      this.inFlight.push(client)
    }
  }
}
