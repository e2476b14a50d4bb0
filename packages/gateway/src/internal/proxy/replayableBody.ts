/** Keeps a request's body while it is sent, so that a retry or a hedge can send it again. */
import type { Downstream } from "../http/downstream.ts"

/** Reads a request's body for one attempt. */
export interface BodyReader extends AsyncIterable<Buffer> {
  /** Whether the reader has yielded anything, even the end. Until then not even the headers are written. */
  readonly hasBegun: () => boolean
  /** Whether the reader has yielded all that the client has sent, and waits for more. */
  readonly isWaitingForClient: () => boolean
  /** Stops the reader. An upload that has not finished then fails, so that it can never look complete. */
  readonly close: () => void
}

/**
 * A client's body, read only as fast as an attempt takes it. Up to `keepBytes` is kept so that other attempts can start
 * from the beginning; past that, chunks are dropped as they are sent, and there can be no other attempt.
 */
export class ReplayableBody {
  private readonly downstream: Downstream
  private readonly keepBytes: number
  private readonly chunks: Array<Buffer> = []
  private received = 0
  private dropped = 0
  private ended = false
  private reading = false
  private readonly waiters = new Set<() => void>()
  /** Whether the latest thing that an attempt did was to wait for the client. */
  waitingForClient = false

  constructor(downstream: Downstream, keepBytes: number) {
    this.downstream = downstream
    this.keepBytes = keepBytes
  }

  /** Whether a new attempt could still send the whole body. */
  get replayable(): boolean {
    return this.received <= this.keepBytes
  }

  /** Returns the whole body, if it has already arrived and nothing has read it. A small body is thus not streamed. */
  takeIfComplete(): Buffer | undefined {
    return this.downstream.takeBody()
  }

  reader(): BodyReader {
    let position = 0
    let done = false
    let closed = false
    let wake: (() => void) | undefined
    this.waitingForClient = false
    const next = async (): Promise<IteratorResult<Buffer>> => {
      while (!closed && position >= this.dropped) {
        const chunk = this.chunks[position - this.dropped]
        if (chunk !== undefined) {
          position++
          if (!this.replayable) this.dropped += this.chunks.splice(0, position - this.dropped).length
          return { done: false, value: chunk }
        }
        if ((done = this.ended)) return { done, value: undefined }
        await new Promise<void>((resolve) => this.awaitClient((wake = resolve)))
      }
      throw new Error("The upload was abandoned")
    }
    return {
      [Symbol.asyncIterator]: () => ({ next }),
      hasBegun: () => position > 0 || done,
      isWaitingForClient: () => wake !== undefined && this.waiters.has(wake),
      close: () => {
        closed = true
        if (wake !== undefined && this.waiters.delete(wake)) wake()
        if (this.reading && this.waiters.size === 0) this.downstream.pauseBody()
      }
    }
  }

  discard(): void {
    this.reading = false
    this.downstream.discardBody()
  }

  private awaitClient(wake: () => void): void {
    this.waitingForClient = true
    this.waiters.add(wake)
    if (!this.reading) {
      this.reading = true
      this.downstream.readBody({
        write: (chunk) => {
          this.chunks.push(chunk)
          this.received += chunk.length
          this.wakeAll()
          return false
        },
        end: () => {
          this.ended = true
          this.wakeAll()
        },
        // The request's fiber is interrupted too, which closes the readers.
        fail() {}
      })
    }
    this.downstream.resumeBody()
  }

  private wakeAll(): void {
    this.waitingForClient = false
    for (const wake of this.waiters) wake()
    this.waiters.clear()
  }
}
