import type { IncomingMessage } from "node:http"

/** The length of a request's body: 0 if it has none, and Infinity if it is chunked. */
export const declaredLength = ({ headers }: IncomingMessage): number =>
  headers["transfer-encoding"] === undefined ? Number(headers["content-length"] ?? 0) : Infinity

/** One attempt's way through the body. */
export interface BodyReader extends AsyncIterable<Buffer> {
  /** Whether it has given anything, even the end. Until then undici does not write the request's headers either. */
  readonly hasBegun: () => boolean
  /** Whether it has sent all that the client has, and waits for more. */
  readonly isStarved: () => boolean
  /** Stops it. An upload that has not finished then fails, so that it can never look complete. */
  readonly close: () => void
}

/**
 * A client's body, read only as fast as an attempt takes it. Up to `keepBytes` is kept so that other attempts can start
 * from the beginning; past that, chunks are dropped as they are sent, and there can be no other attempt.
 */
export class RequestBody {
  private readonly source: IncomingMessage
  private readonly keepBytes: number
  private readonly chunks: Array<Buffer> = []
  private received = 0
  private dropped = 0
  private ended = false
  private listening = false
  private readonly sleepers = new Set<() => void>()
  /** Whether the latest thing that an attempt did was to wait for the client. */
  waitingForClient = false

  constructor(source: IncomingMessage, keepBytes: number) {
    this.source = source
    this.keepBytes = keepBytes
  }

  /** Whether a new attempt could still send all of it. */
  get replayable(): boolean {
    return this.received <= this.keepBytes
  }

  /** The whole body, if it has already arrived and nothing has read it. That spares a small one the streaming. */
  takeIfComplete(): Buffer | undefined {
    const { source } = this
    // With no encoding set, a readable gives its buffered bytes as one Buffer.
    return source.readableLength === declaredLength(source) ? (source.read() as Buffer) : undefined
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
      isStarved: () => wake !== undefined && this.sleepers.has(wake),
      close: () => {
        closed = true
        if (wake !== undefined && this.sleepers.delete(wake)) wake()
        if (this.listening && this.sleepers.size === 0) this.source.pause()
      }
    }
  }

  /** Throws away whatever the client has still to send, so that its connection can serve the next request. */
  discard(): void {
    this.source.off("data", this.onData)
    this.listening = false
    this.source.resume()
  }

  private awaitClient(wake: () => void): void {
    this.waitingForClient = true
    this.sleepers.add(wake)
    if (!this.listening) {
      this.listening = true
      // A client that leaves mid-body ends nothing here: its request is interrupted, which closes the readers.
      this.source.on("data", this.onData).on("end", () => {
        this.ended = true
        this.wakeAll()
      })
    }
    this.source.resume()
  }

  private readonly onData = (chunk: Buffer): void => {
    this.chunks.push(chunk)
    this.received += chunk.length
    this.source.pause()
    this.wakeAll()
  }

  private wakeAll(): void {
    this.waitingForClient = false
    for (const wake of this.sleepers) wake()
    this.sleepers.clear()
  }
}
