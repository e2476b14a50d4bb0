/** Writes log lines without ever blocking a request, and the command's own logger, which uses that. */
import { SettingsSchema } from "@seawall/core/settings"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Formatter from "effect/Formatter"
import { constVoid } from "effect/Function"
import type * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { write } from "node:fs"

/** How many characters may wait for a slow reader. Lines beyond that are dropped. */
const MAX_BUFFERED = 4 * 1024 * 1024

/** How long to leave a full pipe alone, and how long a close waits for the reader. These timers are real, as the file is. */
const RETRY_DELAY = 10
const CLOSE_TIMEOUT = 2000

const NEWLINE = 10

export const codeOf = (error: unknown): string => String(Predicate.hasProperty(error, "code") ? error.code : error)

const countLines = (bytes: Buffer): number => bytes.reduce((count, byte) => count + Number(byte === NEWLINE), 0)

/** Appends lines to a file descriptor. It never waits and never throws: what cannot be written is dropped, in whole lines. */
export class LineWriter {
  private readonly fd: number
  private readonly onLoss: (report: string) => void
  private buffered = ""
  private writing: Buffer | undefined
  private lost = 0
  /** Whether a failure has left half a line in the file. */
  private partialLine = false
  private closed = false
  private onIdle: (() => void) | undefined

  private constructor(fd: number, onLoss: (report: string) => void) {
    this.fd = fd
    this.onLoss = onLoss
  }

  /** The writer flushes when the scope closes. `onLoss` is called when it begins to lose lines, and when that is over. */
  static make(fd: number, onLoss: (report: string) => void): Effect.Effect<LineWriter, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => {
        // Making Node's own stream for a pipe turns its blocking off, without which a stalled reader would hold a thread.
        if (fd === 1) void process.stdout
        if (fd === 2) void process.stderr
        return new LineWriter(fd, onLoss)
      }),
      (writer) => Effect.callback<void>((resume) => writer.close(() => resume(Effect.void)))
    )
  }

  write(line: string): void {
    if (this.closed) return
    if (this.buffered.length + line.length >= MAX_BUFFERED) return this.countLost(1, "its reader is too slow")
    this.buffered += `${line}\n`
    if (this.writing === undefined) this.flush()
  }

  private countLost(lines: number, reason: string): void {
    const before = this.lost
    this.lost += lines
    if (before === 0) this.onLoss(`is losing lines: ${reason}`)
  }

  private flush(): void {
    this.writing = undefined
    if (this.buffered === "") return this.onIdle?.()
    const batch = Buffer.from(this.partialLine ? `\n${this.buffered}` : this.buffered)
    this.buffered = ""
    this.send(batch)
  }

  private send(bytes: Buffer): void {
    if (this.closed) return
    this.writing = bytes
    write(this.fd, bytes, (error, written) => {
      if (this.closed) return
      if (error?.code === "EAGAIN") return void setTimeout(() => this.send(bytes), RETRY_DELAY).unref()
      if (error !== null) {
        this.countLost(countLines(bytes.subarray(1)), error.code === "EPIPE" ? "its reader has gone" : codeOf(error))
        return this.flush()
      }
      this.partialLine = bytes[written - 1] !== NEWLINE
      if (written < bytes.length) return this.send(bytes.subarray(written))
      // Only once the reader has caught up, so that a reader that is always a little too slow is reported once.
      if (this.buffered.length < MAX_BUFFERED / 2) this.reportLost()
      this.flush()
    })
  }

  private reportLost(): void {
    const { lost } = this
    this.lost = 0
    if (lost > 0) this.onLoss(`has lost ${lost} ${lost === 1 ? "line" : "lines"}`)
  }

  close(done: () => void): void {
    const finish = (): void => {
      clearTimeout(limit)
      this.closed = true
      this.lost += countLines(Buffer.from(this.buffered)) + (this.writing === undefined ? 0 : countLines(this.writing))
      this.reportLost()
      done()
    }
    const limit = setTimeout(finish, CLOSE_TIMEOUT)
    if (this.writing === undefined) finish()
    else this.onIdle = finish
  }
}

/** A defect comes with its stack, on the same line, since it is a fault to report. An error is only named. */
const describe = (cause: Cause.Cause<unknown>): ReadonlyArray<string> =>
  Cause.hasDies(cause)
    ? [Cause.pretty(cause).replaceAll(/\s*\n\s*/g, " ")]
    : Cause.prettyErrors(cause).map((error) => `(${error.message || error.name})`)

/** The command's own log: on stderr, one line for each message, with its time and level. */
export const stderrLogger: Layer.Layer<never> = Logger.layer([
  Effect.map(LineWriter.make(2, constVoid), (writer) =>
    Logger.make(({ date, logLevel, message, cause }) => {
      const parts = [message].flat().map((part) => (Predicate.isString(part) ? part : Formatter.format(part)))
      writer.write(
        SettingsSchema.printable([date.toISOString(), logLevel.toUpperCase(), ...parts, ...describe(cause)].join(" "))
      )
    })
  )
])
