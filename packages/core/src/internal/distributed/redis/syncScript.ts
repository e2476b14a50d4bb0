/**
 * The Lua script with which a node writes its reports and reads those of the other nodes, and the encoding of the votes
 * in a report. docs/operations/redis.md has the stored format.
 */
import * as Option from "effect/Option"
import * as Redis from "effect/persistence/Redis"
import * as Schema from "effect/Schema"
import type { Vote } from "../../circuitBreaker/stateMachine.ts"

export interface GroupReport {
  readonly key: string
  /** The node's votes as JSON, or an empty string to leave the group. */
  readonly text: string
}

/** Whether the group had no record of this node, and then each other node's report with its age in milliseconds. */
export type GroupReply = readonly [wasMissing: 0 | 1, ...reports: Array<readonly [age: number, text: string]>]

const lua = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local node, lease = ARGV[1], tonumber(ARGV[2])
local replies = {}
for i, key in ipairs(KEYS) do
  local text, reply = ARGV[i + 2], { 0 }
  if text == '' then
    redis.call('HDEL', key, node)
  else
    reply[1] = redis.call('HSET', key, node, string.format('%.0f %.0f ', now, now + lease) .. text)
    local all, lastExpiry = redis.call('HGETALL', key), now
    for j = 1, #all, 2 do
      local at, expires, report = string.match(all[j + 1], '^(%d+) (%d+) (.*)$')
      if not at or tonumber(expires) <= now then
        redis.call('HDEL', key, all[j])
      else
        lastExpiry = math.max(lastExpiry, tonumber(expires))
        if all[j] ~= node then reply[#reply + 1] = { math.max(0, now - tonumber(at)), report } end
      end
    end
    redis.call('PEXPIRE', key, string.format('%.0f', lastExpiry - now))
  end
  replies[i] = reply
end
return replies
`

export const syncScript: Redis.Script<{
  params: [nodeId: string, lease: number, reports: ReadonlyArray<GroupReport>]
  result: ReadonlyArray<GroupReply>
}> = Redis.script(
  (nodeId: string, lease: number, reports: ReadonlyArray<GroupReport>) => [
    ...reports.map(({ key }) => key),
    nodeId,
    lease,
    ...reports.map(({ text }) => text)
  ],
  { lua, numberOfKeys: (_nodeId, _lease, reports) => reports.length }
).withReturnType<ReadonlyArray<GroupReply>>()

/** The most breakers of one name that a node reports as open. Only a keyed policy can have more. */
const MAX_VOTES = 1000

/** A breaker's key, or null if it has none. */
export type BreakerKey = string | null

/** Another node's vote, with the time of the last report that held it. */
export interface PeerVote extends Vote {
  readonly reportedAt: number
}

// The rest element lets a later release append fields to a vote.
const vote = Schema.TupleWithRest(Schema.Tuple([Schema.NullOr(Schema.String), Schema.Finite, Schema.Finite]), [
  Schema.Unknown
])

const decode = Schema.decodeUnknownOption(Schema.fromJsonString(Schema.Array(vote)))

/** Encodes a node's votes. Times are relative to the moment of writing, because nodes' clocks differ. */
export const writeVotes = (votes: ReadonlyMap<BreakerKey, Vote>, now: number): string =>
  JSON.stringify(
    Array.from(votes)
      .slice(0, MAX_VOTES)
      .map(([key, { since, until }]) => [key, Math.ceil(until - now), Math.ceil(now - since)])
  )

/** Decodes the votes of a report that was written at the local time `at`. An unreadable report has no votes. */
export const readVotes = (text: string, at: number): ReadonlyMap<BreakerKey, PeerVote> => {
  const votes = text === "[]" ? [] : Option.getOrElse(decode(text), () => [])
  return new Map(
    votes.map(([key, openFor, openedAgo]) => [key, { since: at - openedAgo, until: at + openFor, reportedAt: at }])
  )
}
