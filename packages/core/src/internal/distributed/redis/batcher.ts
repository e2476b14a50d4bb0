/** Batches the permit requests of all of a node's limiters into round trips to Redis. */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { parseReply, type PermitReply, type PermitRequest } from "./rateScript.ts"

/** A limiter, as the batcher sees it. */
export interface BatchClient {
  /** Whether a pause that began in this process is still in force. */
  readonly hasOwnPause: boolean
  /** Builds the request as it is sent, so that it covers every call that is waiting by then. */
  buildRequest(): PermitRequest
  onReply(reply: PermitReply): void
  /** Redis is unavailable, so the limiter must admit or reject its calls without a reply. */
  decideLocally(): void
}

/** The most limiters in one run of the script, so that no run blocks Redis for more than a few milliseconds. */
const MAX_BATCH_SIZE = 128

/** The most runs of the script in one round trip. */
const MAX_BATCHES = 4

/** The most calls that may wait for a reply, over all limiters. */
const MAX_BACKLOG = 100_000

/**
 * One round trip is in flight at a time, and takes the requests that are pending when it starts. So a lone call is sent
 * at once, and batches grow with the load.
 */
export class Batcher {
  available = false
  /** Calls that wait for a reply from Redis, as opposed to waiting for permits. */
  backlog = 0
  readonly totals = { roundTrips: 0, admittedLocally: 0, rejectedLocally: 0 }
  /** Open while there is something to send. */
  readonly hasRequests: Latch.Latch = Latch.makeUnsafe()
  /** The time spent on slow round trips so far. It is the clock by which the lag of a request is measured. */
  private totalSlowMillis = 0
  /** Limiters with a request to send, oldest first, each with the value of `totalSlowMillis` when it was enqueued. */
  private readonly pending = new Map<BatchClient, number>()
  /** Limiters with a request that no call is waiting on. They are sent only when a round trip has spare capacity. */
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

  /** Withdraws a request that has not been sent, so that interrupted calls do not delay others. */
  dequeue(client: BatchClient): void {
    if (this.pending.delete(client) && this.idle) this.hasRequests.closeUnsafe()
  }

  /** Enqueues a request that no call waits on, so that reconfiguring a great many keys delays no call. */
  enqueueLowPriority(client: BatchClient): void {
    if (!this.available) return
    this.lowPriority.add(client)
    this.hasRequests.openUnsafe()
  }

  /** Sends a single request, and succeeds with undefined if Redis is unavailable. */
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

  /** Remembers a paused limiter, to send its pause again after an outage in which Redis may have missed or lost it. */
  trackPause(client: BatchClient): void {
    this.paused.add(client)
  }

  forgetEndedPauses(): void {
    for (const client of this.paused) if (!client.hasOwnPause) this.paused.delete(client)
  }

  /** Starts a round trip, which `deliver` or `suspend` ends. Returns the requests for each run of the script. */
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

  /** Delivers a round trip's replies. Returns how long the oldest pending request has waited behind slow ones. */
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
