import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Vote } from "../../circuitBreaker/stateMachine.ts"

/** The most breakers of one name that a node reports as open. Only a keyed policy can have more. */
const MAX_VOTES = 1000

/** A breaker's key, or null if it has none. */
export type BreakerKey = string | null

/** Another node's vote, with the time at which that node last stood by it. */
export interface PeerVote extends Vote {
  readonly reportedAt: number
}

// A later release may add to the end of a vote.
const vote = Schema.TupleWithRest(Schema.Tuple([Schema.NullOr(Schema.String), Schema.Finite, Schema.Finite]), [
  Schema.Unknown
])

const decode = Schema.decodeUnknownOption(Schema.fromJsonString(Schema.Array(vote)))

/** A node's report. Its times count from the moment of writing, because nodes' clocks differ. */
export const writeVotes = (votes: ReadonlyMap<BreakerKey, Vote>, now: number): string =>
  JSON.stringify(
    Array.from(votes)
      .slice(0, MAX_VOTES)
      .map(([key, { since, until }]) => [key, Math.ceil(until - now), Math.ceil(now - since)])
  )

/** The votes of a report that was written at the local time `at`. One that cannot be read has none. */
export const readVotes = (text: string, at: number): ReadonlyMap<BreakerKey, PeerVote> => {
  const votes = text === "[]" ? [] : Option.getOrElse(decode(text), () => [])
  return new Map(
    votes.map(([key, openFor, openedAgo]) => [key, { since: at - openedAgo, until: at + openFor, reportedAt: at }])
  )
}

export const majority = (nodes: number): number => Math.max(2, Math.floor(nodes / 2) + 1)

/**
 * The time until which `needed` of the votes hold, or -Infinity if there are too few. They count together only if they
 * are known to have stood at one moment. A node that crashes leaves its vote behind and comes back under a new id, and
 * would otherwise make a quorum with its former self.
 */
export const quorumUntil = (votes: ReadonlyArray<PeerVote>, quorum: number): number => {
  if (votes.length < quorum) return -Infinity
  for (const moment of votes.map(({ since }) => since).sort((a, b) => b - a)) {
    const overlapping = votes.filter(({ since, reportedAt }) => since <= moment && moment < reportedAt)
    const until = overlapping.map((vote) => vote.until).sort((a, b) => b - a)[quorum - 1]
    if (until !== undefined) return until
  }
  return -Infinity
}
