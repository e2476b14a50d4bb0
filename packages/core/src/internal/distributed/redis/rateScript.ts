/** The script that takes permits. It follows rate/meters.ts, and docs/operations/redis.md has the format of what it stores. */
import * as Redis from "effect/persistence/Redis"
import type { Strategy } from "../../rateLimiter/settings.ts"

/** The longest that a node with waiting calls, or one that has been refused, goes without asking again. */
export const MAX_POLL_INTERVAL = 1000

/** What one limiter asks. Times are in milliseconds. */
export interface PermitRequest {
  readonly key: string
  /** Names the limiter's place in the line. */
  readonly limiterId: string
  readonly strategy: Strategy
  readonly capacity: number
  /** A bucket's permits each second, or the length of a window. */
  readonly pace: number
  readonly pause: number
  /** The longest wait for which a place in the line is of use. */
  readonly maxWait: number
  /** The calls in order, with neighbours of equal weight together. */
  readonly calls: ReadonlyArray<readonly [permits: number, count: number]>
  /** Whether the calls have been admitted, and ask only to start. See `Limiter`. */
  readonly starts: boolean
  /** The permits of starts that were counted and did not happen. */
  readonly refund: number
}

export interface PermitReply {
  /** The permits taken, which are those of the first so many calls. */
  readonly granted: number
  /** The part of `granted` whose calls have had their start counted too. */
  readonly mayStart: number
  /** The permits of the first call that was not served, and its wait. The wait is 0 if it should just ask again. */
  readonly deniedPermits: number
  readonly wait: number
  readonly pausedFor: number
  readonly available: number
  readonly inNodeQueue: boolean
}

const lua = `
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local EPSILON, SLACK, BATCHES, LONGEST = 0.001, 1e-9, 1000, 1e15
local max, min, floor, ceil = math.max, math.min, math.floor, math.ceil
-- The fields of the count in hand begin with prefix. That of starts has none, so 0.1 shares it.
local key, prefix
local ADMITTED = 'admitted:'

local function join(numbers)
  local words = {}
  for i, number in ipairs(numbers) do words[i] = string.format('%.17g', number) end
  return table.concat(words, ' ')
end

local function split(text)
  local numbers = {}
  for word in string.gmatch(text, '%S+') do numbers[#numbers + 1] = tonumber(word) end
  return unpack(numbers)
end

local function free(m) return max(0, m.capacity - m.used) end
local function entry(index) return string.format('%slog:%d', prefix, index) end
local function batch(index) return split(redis.call('HGET', key, entry(index))) end

-- advance brings a meter up to now. wait is the time until permits that are not free will be. rest is the time until
-- all are.
local bucket, fixed, sliding = {}, {}, {}

function bucket.advance(m) m.used = max(0, m.used - max(0, now - m.at) * m.pace / 1000) end
function bucket.wait(m, permits) return (permits + m.used - m.capacity) * 1000 / m.pace end
function bucket.rest(m) return m.used * 1000 / m.pace end

function fixed.advance(m) if floor(now / m.pace) > floor(m.at / m.pace) then m.used = 0 end end
function fixed.wait(m, permits) return (floor(now / m.pace) + ceil((permits - free(m)) / m.capacity)) * m.pace - now end
function fixed.rest(m) return (floor(now / m.pace) + 1) * m.pace - now end

function sliding.advance(m)
  while m.first < m.next do
    local _, lastAt, permits = batch(m.first)
    if lastAt + m.pace > now + EPSILON then return end
    redis.call('HDEL', key, entry(m.first))
    m.first, m.used = m.first + 1, m.used - permits
  end
  m.used = 0
end

function sliding.wait(m, permits)
  local laps = max(0, ceil(permits / m.capacity) - 1)
  local short, at = permits - laps * m.capacity - (m.capacity - m.used), now
  for index = m.first, m.next - 1 do
    if short <= SLACK then break end
    local _, lastAt, logged = batch(index)
    short, at = short - logged, lastAt + m.pace
  end
  return at + laps * m.pace - now
end

function sliding.rest(m) return m.pace end

local names, kinds = { 'tokenBucket', 'fixedWindow', 'slidingWindow' }, { bucket, fixed, sliding }

local function take(m, permits)
  if permits <= 0 then return end
  m.used = m.used + permits
  if m.kind ~= sliding then return end
  local firstAt, _, logged
  if m.first < m.next then firstAt, _, logged = batch(m.next - 1) end
  if not firstAt or firstAt > now or now - firstAt >= m.pace / BATCHES then firstAt, logged, m.next = now, 0, m.next + 1 end
  redis.call('HSET', key, entry(m.next - 1), join({ firstAt, now, logged + permits }))
end

local function giveBack(m, permits)
  m.used = max(0, m.used - permits)
  for index = m.next - 1, m.first, -1 do
    if permits <= SLACK then return end
    local firstAt, lastAt, logged = batch(index)
    if logged > 0 then redis.call('HSET', key, entry(index), join({ firstAt, lastAt, max(0, logged - permits) })) end
    permits = permits - logged
  end
end

-- Nodes differ in strategy during a deploy. Each strategy in use has its own meter, and all are charged for each call,
-- which can leave one in debt by up to its capacity.
local function load(stored, strategy, capacity, pace)
  local meters, own, carried = {}, nil, 0
  for i, name in ipairs(names) do
    if stored[i] then
      local m = { name = name, kind = kinds[i] }
      m.capacity, m.pace, m.used, m.at, m.askedAt, m.first, m.next = split(stored[i])
      m.kind.advance(m)
      m.at = now
      if name == strategy then own = m else carried = max(carried, m.used) end
      if name == strategy or now - m.askedAt < 10000 then
        meters[#meters + 1] = m
      else
        for index = m.first, m.next - 1 do redis.call('HDEL', key, entry(index)) end
        redis.call('HDEL', key, prefix .. name)
      end
    end
  end
  if own then
    if own.kind == bucket and capacity ~= own.capacity then own.used = max(0, capacity - free(own)) end
    local repaced = pace ~= own.pace
    own.capacity, own.pace = capacity, pace
    if repaced then own.kind.advance(own) end
  else
    own = { name = strategy, capacity = capacity, pace = pace, used = 0, at = now, first = 0, next = 0 }
    for i, name in ipairs(names) do if name == strategy then own.kind = kinds[i] end end
    take(own, min(capacity, ceil(carried - SLACK)))
    meters[#meters + 1] = own
  end
  own.askedAt = now
  return meters, own
end

-- Serves calls from one count, whose three meters and line are in stored. keep is for how long the count is needed.
local function serve(count, stored, limit, patience, calls, refund)
  prefix = count
  local asker, pausedFor = limit.asker, limit.pausedFor
  local meters, own = load(stored, limit.strategy, limit.capacity, limit.pace)
  if refund > 0 then for _, m in ipairs(meters) do giveBack(m, refund) end end

  -- Nodes with waiting calls stand in a line. The permits that those ahead wait for are set aside.
  local line, place, ahead, claimed = {}, nil, 0, 0
  for _, other in ipairs(stored[4] and cjson.decode(stored[4]) or {}) do
    if other[3] > now then
      if other[1] == asker then
        place = #line + 1
      else
        line[#line + 1], claimed = other, claimed + other[2]
        if not place then ahead = claimed end
      end
    end
  end

  local room = max(0, free(own) - ahead) + SLACK
  local turn = room
  if #line > 0 and #calls > 0 then turn = min(room, max(calls[1][1] + SLACK, free(own) / (#line + 1) + SLACK)) end
  local granted, runs, short = 0, {}, nil
  for _, run in ipairs(calls) do
    local permits, count = run[1], run[2]
    local served = count
    if pausedFor > 0 then served = 0 elseif permits > 0 then served = max(0, min(count, floor((turn - granted) / permits))) end
    granted, runs[#runs + 1] = granted + served * permits, { permits, served }
    if served < count then short = permits break end
  end
  for _, m in ipairs(meters) do take(m, min(granted, 2 * m.capacity - m.used)) end

  -- A node that has had a turn goes to the back.
  if granted > 0 then place, ahead = nil, claimed end
  local wait, inLine = 0, 0
  if short then
    if short + ahead > free(own) + SLACK then wait = min(LONGEST, max(2 * EPSILON, own.kind.wait(own, short + ahead))) end
    if patience > 0 and max(wait, pausedFor) <= patience then
      inLine = 1
      table.insert(line, place or #line + 1, { asker, short, ceil(now + min(max(wait, pausedFor), ${MAX_POLL_INTERVAL}) + 500) })
    end
  end

  local keep, fields = pausedFor, {}
  for _, m in ipairs(meters) do
    if m.used > 0 then keep = max(keep, m.kind.rest(m)) end
    fields[#fields + 1] = prefix .. m.name
    fields[#fields + 1] = join({ m.capacity, m.pace, m.used, m.at, m.askedAt, m.first, m.next })
  end
  for _, other in ipairs(line) do keep = max(keep, other[3] - now) end
  if #line > 0 then
    fields[#fields + 1] = prefix .. 'line'
    fields[#fields + 1] = cjson.encode(line)
  elseif stored[4] then
    redis.call('HDEL', key, prefix .. 'line')
  end
  redis.call('HSET', key, unpack(fields))
  local available = max(0, free(own) - claimed) + SLACK
  return { granted = granted, runs = runs, short = short or 0, wait = wait, available = available, inLine = inLine, keep = keep }
end

-- Makes the count of admissions as a copy of the one count so far. The nodes in line were waiting to be admitted.
local function countApart()
  local fields = redis.call('HGETALL', key)
  for i = 1, #fields, 2 do
    if fields[i] ~= 'pausedUntil' then redis.call('HSET', key, ADMITTED .. fields[i], fields[i + 1]) end
  end
  redis.call('HDEL', key, 'line')
end

local function answer(asker, strategy, capacity, pace, pause, patience, calls, starts, refund)
  local stored = redis.call('HMGET', key, names[1], names[2], names[3], 'line', 'pausedUntil',
    ADMITTED .. names[1], ADMITTED .. names[2], ADMITTED .. names[3], ADMITTED .. 'line')
  local pausedUntil = tonumber(stored[5]) or 0
  if pause > 0 and now + pause > pausedUntil then
    pausedUntil = now + pause
    redis.call('HSET', key, 'pausedUntil', join({ pausedUntil }))
  end
  local limit = { asker = asker, strategy = strategy, capacity = capacity, pace = pace, pausedFor = max(0, pausedUntil - now) }

  local admitted = (stored[6] or stored[7] or stored[8]) and { unpack(stored, 6, 9) }
  if starts and not admitted then
    countApart()
    admitted, stored[4] = { unpack(stored, 1, 4) }, false
  end
  local own, other, mayStart
  if starts or not admitted then
    own = serve('', stored, limit, patience, calls, refund)
    other, mayStart = admitted and serve(ADMITTED, admitted, limit, 0, {}, 0) or own, own.granted
  else
    own = serve(ADMITTED, admitted, limit, patience, calls, 0)
    other = serve('', stored, limit, 0, own.runs, 0)
    mayStart = other.granted
  end

  local keep = max(own.keep, other.keep)
  if keep > 0 then
    redis.call('PEXPIRE', key, string.format('%.0f', min(keep, LONGEST) + 1000))
  else
    redis.call('DEL', key)
  end
  return join({ own.granted, own.short, own.wait, limit.pausedFor, min(own.available, other.available), own.inLine, mayStart })
end

local answers = {}
for i, question in ipairs(cjson.decode(ARGV[1])) do
  key = KEYS[i]
  answers[i] = answer(unpack(question))
end
return answers
`

export const rateScript: Redis.Script<{ params: [ReadonlyArray<PermitRequest>]; result: ReadonlyArray<string> }> =
  Redis.script(
    (requests: ReadonlyArray<PermitRequest>) => [
      ...requests.map(({ key }) => key),
      JSON.stringify(
        requests.map((request) => [
          request.limiterId,
          request.strategy,
          request.capacity,
          request.pace,
          request.pause,
          request.maxWait,
          request.calls,
          request.starts,
          request.refund
        ])
      )
    ],
    { lua, numberOfKeys: (requests) => requests.length }
  ).withReturnType<ReadonlyArray<string>>()

export const parseReply = (text: string): PermitReply => {
  const [granted = 0, deniedPermits = 0, wait = 0, pausedFor = 0, available = 0, inNodeQueue, mayStart = 0] = text
    .split(" ")
    .map(Number)
  return { granted, mayStart, deniedPermits, wait, pausedFor, available, inNodeQueue: inNodeQueue === 1 }
}
