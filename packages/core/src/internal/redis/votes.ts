import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Vote } from "../breaker/circuit.ts"

/** The most breakers of one name that a node reports as open. Only a keyed policy can have more. */
const MAX_VOTES = 1000

/** A breaker's key, or null if it has none. */
export type SeatKey = string | null

// A later release may add to the end of a vote.
const vote = Schema.TupleWithRest(Schema.Tuple([Schema.NullOr(Schema.String), Schema.Finite, Schema.Finite]), [
  Schema.Unknown
])

const decode = Schema.decodeUnknownOption(Schema.fromJsonString(Schema.Array(vote)))

/** A node's report. Its times count from the moment of writing, because nodes' clocks differ. */
export const writeVotes = (votes: ReadonlyMap<SeatKey, Vote>, now: number): string =>
  JSON.stringify(
    Array.from(votes)
      .slice(0, MAX_VOTES)
      .map(([key, { since, until }]) => [key, Math.ceil(until - now), Math.ceil(now - since)])
  )

/** The votes of a report that was written at the local time `at`. One that cannot be read has none. */
export const readVotes = (text: string, at: number): ReadonlyMap<SeatKey, Vote> => {
  const votes = text === "[]" ? [] : Option.getOrElse(decode(text), () => [])
  return new Map(votes.map(([key, openFor, openedAgo]) => [key, { since: at - openedAgo, until: at + openFor }]))
}

export const majority = (nodes: number): number => Math.max(2, Math.floor(nodes / 2) + 1)

/** The time until which `needed` of the votes cast after `after` hold, or -Infinity if there are too few. */
export const heldUntil = (votes: ReadonlyArray<Vote>, needed: number, after: number): number =>
  votes
    .filter(({ since }) => since > after)
    .map(({ until }) => until)
    .sort((a, b) => b - a)[needed - 1] ?? -Infinity
