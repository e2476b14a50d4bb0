/** The script by which a node reports in and reads the others' reports. docs/operations/redis.md has the format of what it stores. */
import * as Redis from "effect/persistence/Redis"

export interface GroupReport {
  readonly key: string
  /** JSON, or nothing to leave the group. */
  readonly text: string
}

/** Whether the group had no record of this node, and then each other node's report with its age in milliseconds. */
export type GroupReply = readonly [wasMissing: 0 | 1, ...reports: Array<readonly [age: number, text: string]>]

const lua = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local node, lease = ARGV[1], tonumber(ARGV[2])
local rolls = {}
for i, key in ipairs(KEYS) do
  local text, roll = ARGV[i + 2], { 0 }
  if text == '' then
    redis.call('HDEL', key, node)
  else
    roll[1] = redis.call('HSET', key, node, string.format('%.0f %.0f ', now, now + lease) .. text)
    local all, last = redis.call('HGETALL', key), now
    for j = 1, #all, 2 do
      local at, expires, report = string.match(all[j + 1], '^(%d+) (%d+) (.*)$')
      if not at or tonumber(expires) <= now then
        redis.call('HDEL', key, all[j])
      else
        last = math.max(last, tonumber(expires))
        if all[j] ~= node then roll[#roll + 1] = { math.max(0, now - tonumber(at)), report } end
      end
    end
    redis.call('PEXPIRE', key, string.format('%.0f', last - now))
  end
  rolls[i] = roll
end
return rolls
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
