/** Appends that share commits, and are sent again until their outcome is known. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { appendRefused, sizeOfAppend } from "../../internal/eventStore/validation.ts"
import { makeGroupCommit } from "../../internal/eventStore/groupCommit.ts"
import type { EventStoreService } from "../../internal/eventStore/types.ts"
import { appendStatement, type PendingAppend } from "./appendStatement.ts"
import type { AttemptState, Database } from "./database.ts"
import { closed, type Fault, locked } from "./errors.ts"
import { newToken } from "./values.ts"

interface Write extends AttemptState, PendingAppend {
  readonly size: number
  /** When it joined the queue. */
  readonly queuedAt: number
}

/** `busy`: another transaction has the run, or changed it just now. A fault is that of a batch before it in the queue. */
type AppendResult = "stored" | "refused" | "busy" | Fault

// A new run takes a place in the server's table of locks, which has 64 for each connection that it allows.
const MAX_BATCH_WRITES = 256
const MAX_BATCH_BYTES = 4 * 1024 * 1024

export const makeAppend: (database: Database) => Effect.Effect<EventStoreService["append"], never, Scope.Scope> =
  Effect.fnUntraced(function* (database) {
    let lastFailure = { at: -Infinity, fault: closed }
    const recordFailure = (fault: Fault): void => {
      if (fault.transient) lastFailure = { at: performance.now(), fault: { ...fault, maybeCommitted: false } }
    }

    const commit = Effect.fnUntraced(function* (writes: ReadonlyArray<Write>) {
      // Those that ran out of time behind a batch that failed share its fault, or each batch of a long queue would
      // wait out a timeout of its own.
      const unexpired = writes.filter(({ queuedAt, deadline }) => lastFailure.at < Math.max(queuedAt, deadline))
      const outcomes = new Map<Write | undefined, AppendResult>(unexpired.map((write) => [write, "stored"]))
      if (unexpired.length > 0) {
        const size = unexpired.reduce((total, write) => total + write.size, 0)
        const rows = yield* database
          .commit<{ place: number; outcome: AppendResult }>([appendStatement(database, unexpired)], size, true)
          .pipe(Effect.tapError((fault) => Effect.sync(() => recordFailure(fault))))
        for (const { place, outcome } of rows) outcomes.set(unexpired[place - 1], outcome)
      }
      return writes.map((write) => outcomes.get(write) ?? lastFailure.fault)
    })

    const submit = yield* makeGroupCommit<Write, AppendResult, Fault>({
      commit,
      shouldSplit: ({ reason }) => reason === "query" || reason === "damaged" || reason === "full",
      keyOf: ({ append }) => append.run.id,
      sizeOf: ({ size }) => size,
      maxWrites: MAX_BATCH_WRITES,
      maxBytes: MAX_BATCH_BYTES,
      closed: () => closed
    })

    return (append) =>
      Effect.suspend(() => {
        const [token, size] = [newToken(), sizeOfAppend(append)]
        return database.write((attempt) =>
          Effect.flatMap(submit({ ...attempt, append, token, size, queuedAt: performance.now() }), (outcome) => {
            if (outcome === "busy") return Effect.fail(locked)
            return typeof outcome === "string" ? Effect.succeed(outcome) : Effect.fail(outcome)
          })
        )
      }).pipe(
        Effect.flatMap((outcome) => (outcome === "stored" ? Effect.void : Effect.fail(appendRefused(append)))),
        Effect.uninterruptible
      )
  })
