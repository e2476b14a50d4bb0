/** Appends that share commits, and are sent again until their outcome is known. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { refused, sizeOfAppend } from "../../internal/eventStore/validation.ts"
import { makeGroupCommit } from "../../internal/eventStore/groupCommit.ts"
import type { EventStoreService } from "../../internal/eventStore/types.ts"
import { appendStatement, type Sent } from "./appendStatement.ts"
import type { Attempt, Database } from "./database.ts"
import { closed, type Fault, locked } from "./errors.ts"
import { newToken } from "./values.ts"

interface Write extends Attempt, Sent {
  readonly size: number
  /** When it joined the queue. */
  readonly since: number
}

/** `busy`: another transaction has the run, or changed it just now. A fault is that of a batch before it in the queue. */
type Outcome = "stored" | "refused" | "busy" | Fault

// A new run takes a place in the server's table of locks, which has 64 for each connection that it allows.
const MAX_BATCH_WRITES = 256
const MAX_BATCH_BYTES = 4 * 1024 * 1024

export const makeAppend: (database: Database) => Effect.Effect<EventStoreService["append"], never, Scope.Scope> =
  Effect.fnUntraced(function* (database) {
    let setback = { at: -Infinity, fault: closed }
    const note = (fault: Fault): void => {
      if (fault.passing) setback = { at: performance.now(), fault: { ...fault, unsure: false } }
    }

    const commit = Effect.fnUntraced(function* (writes: ReadonlyArray<Write>) {
      // Those that ran out of time behind a batch that failed share its fault, or each batch of a long queue would
      // wait out a timeout of its own.
      const due = writes.filter(({ since, until }) => setback.at < Math.max(since, until))
      const outcomes = new Map<Write | undefined, Outcome>(due.map((write) => [write, "stored"]))
      if (due.length > 0) {
        const size = due.reduce((total, write) => total + write.size, 0)
        const rows = yield* database
          .commit<{ place: number; outcome: Outcome }>([appendStatement(database, due)], size, true)
          .pipe(Effect.tapError((fault) => Effect.sync(() => note(fault))))
        for (const { place, outcome } of rows) outcomes.set(due[place - 1], outcome)
      }
      return writes.map((write) => outcomes.get(write) ?? setback.fault)
    })

    const submit = yield* makeGroupCommit<Write, Outcome, Fault>({
      commit,
      mayBeOneWrite: ({ reason }) => reason === "query" || reason === "damaged" || reason === "full",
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
          Effect.flatMap(submit({ ...attempt, append, token, size, since: performance.now() }), (outcome) => {
            if (outcome === "busy") return Effect.fail(locked)
            return typeof outcome === "string" ? Effect.succeed(outcome) : Effect.fail(outcome)
          })
        )
      }).pipe(
        Effect.flatMap((outcome) => (outcome === "stored" ? Effect.void : Effect.fail(refused(append)))),
        Effect.uninterruptible
      )
  })
