import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Latch from "effect/Latch"
import { type Answer, type Question, toAnswer } from "./rateScript.ts"

/** A limiter, as the exchange sees it. */
export interface BatchClient {
  /** Whether a pause that began in this process is still in force. */
  readonly pausing: boolean
  /** What it wants to know at the moment of sending. */
  question(): Question
  hear(answer: Answer): void
  /** No answer is coming, so it must decide by itself. */
  decideAlone(): void
}

/** The most limiters in one run of the script, so that none holds Redis for more than a few milliseconds. */
const BATCH = 128

/** The most runs in one round trip. */
const BATCHES = 4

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
  readonly due: Latch.Latch = Latch.makeUnsafe()
  /** The milliseconds spent on slow round trips so far. */
  private spent = 0
  /** Each with what `spent` was when it asked, oldest first. */
  private readonly waiting = new Map<BatchClient, number>()
  /** Limiters with something to say and no call that waits on it. They fill what room a round trip has left. */
  private readonly reminders = new Set<BatchClient>()
  private sent: Array<BatchClient> = []
  private readonly pausers = new Set<BatchClient>()

  get full(): boolean {
    return this.backlog >= MAX_BACKLOG
  }

  get idle(): boolean {
    return this.waiting.size + this.reminders.size === 0
  }

  ask(asker: BatchClient): void {
    if (!this.available) return asker.decideAlone()
    if (!this.waiting.has(asker)) this.waiting.set(asker, this.spent)
    this.due.openUnsafe()
  }

  /** Takes back a question that has not gone yet, so that calls which have given up hold up no others. */
  withdraw(asker: BatchClient): void {
    if (this.waiting.delete(asker) && this.idle) this.due.closeUnsafe()
  }

  /** Asks when no call is held up by it, so that new settings for a great many keys delay nobody. */
  remind(asker: BatchClient): void {
    if (!this.available) return
    this.reminders.add(asker)
    this.due.openUnsafe()
  }

  /** Asks one question of its own, and gives nothing if no answer is coming. */
  askOnce(question: () => Question): Effect.Effect<Answer | undefined> {
    return Effect.withFiber((fiber) =>
      Effect.callback((resume) => {
        const hear = (answer?: Answer) => fiber.currentDispatcher.scheduleTask(() => resume(Effect.succeed(answer)), 0)
        const asker: BatchClient = { pausing: false, question, hear, decideAlone: hear }
        this.ask(asker)
        return Effect.sync(() => this.withdraw(asker))
      })
    )
  }

  /** Has a pause told to Redis again after an outage, which it may have missed or forgotten. */
  notePause(asker: BatchClient): void {
    this.pausers.add(asker)
  }

  forgetEndedPauses(): void {
    for (const asker of this.pausers) if (!asker.pausing) this.pausers.delete(asker)
  }

  /** Starts a round trip, which `deliver` or `suspend` ends. It gives the questions for each run of the script. */
  collect(): ReadonlyArray<ReadonlyArray<Question>> {
    this.sent = []
    this.draw(this.waiting.keys(), BATCH * BATCHES)
    this.draw(this.reminders, BATCH)
    if (this.idle) this.due.closeUnsafe()
    this.totals.roundTrips++
    return Arr.chunksOf(
      this.sent.map((asker) => asker.question()),
      BATCH
    )
  }

  /** Hands out a round trip's replies, and returns how long the oldest question has now waited behind slow ones. */
  deliver(replies: ReadonlyArray<string>, slowMillis: number): number {
    this.spent += slowMillis
    for (const [index, reply] of replies.entries()) this.sent[index]?.hear(toAnswer(reply))
    this.sent = []
    return this.spent - (this.waiting.values().next().value ?? this.spent)
  }

  resume(): void {
    this.available = true
    for (const asker of this.pausers) this.ask(asker)
  }

  suspend(): void {
    const unanswered = [...this.sent, ...this.waiting.keys()]
    this.available = false
    this.sent = []
    this.waiting.clear()
    this.reminders.clear()
    this.due.closeUnsafe()
    for (const asker of unanswered) asker.decideAlone()
  }

  private draw(askers: Iterable<BatchClient>, upTo: number): void {
    for (const asker of askers) {
      if (this.sent.length >= upTo) return
      this.waiting.delete(asker)
      this.reminders.delete(asker)
      this.sent.push(asker)
    }
  }
}
