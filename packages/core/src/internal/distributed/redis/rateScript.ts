/** The Lua script for shared limits. It mirrors rateLimiter/algorithms.ts; docs/operations/redis.md has its format. */
import * as Redis from "effect/persistence/Redis"
import type { Strategy } from "../../rateLimiter/algorithms.ts"

/** The longest that a node with waiting or rejected calls goes without polling Redis, in milliseconds. */
export const MAX_POLL_INTERVAL = 1000

/** One limiter's request for permits. Times are in milliseconds. */
export interface PermitRequest {
  readonly key: string
  /** Identifies the limiter in the node queue, in which nodes with waiting calls take turns. */
  readonly limiterId: string
  readonly strategy: Strategy
  readonly capacity: number
  /** A bucket's permits per second, or a window's length. */
  readonly pace: number
  /** What is left of a pause that began on this node, which the script applies to every node. */
  readonly pause: number
  /** The longest that any of the calls can wait. The limiter joins the node queue only if its turn comes by then. */
  readonly maxWait: number
  /** The waiting calls in order, with consecutive calls of equal weight grouped. */
  readonly calls: ReadonlyArray<readonly [permits: number, count: number]>
  /** Whether the calls were already admitted, and need only their starts counted. See `Limiter`. */
  readonly starts: boolean
  /** The permits of starts that were counted and did not happen. */
  readonly refund: number
}

export interface PermitReply {
  /** The permits taken. They cover a prefix of the calls. */
  readonly granted: number
  /** The part of `granted` whose calls have had their start counted too. */
  readonly mayStart: number
  /** The weight of the first call that was not granted, and its wait. A wait of 0 means to request again at once. */
  readonly deniedPermits: number
  readonly wait: number
  readonly pausedFor: number
  readonly available: number
  readonly inNodeQueue: boolean
}

const lua = `
local time = redis.call('TIME')
local now = time[1] * 1000 + time[2] / 1000
local EPSILON, TOLERANCE, BATCHES, MAX_MILLIS = 0.001, 1e-9, 1000, 1e15
local max, min, floor, ceil = math.max, math.min, math.floor, math.ceil
-- A key holds a count of starts and, once a call has queued in an inner policy, a count of admissions. prefix begins
-- the field names of the count being served. It is empty for starts, so that nodes of release 0.1 share that count.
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
local function logField(index) return string.format('%slog:%d', prefix, index) end
local function readBatch(index) return split(redis.call('HGET', key, logField(index))) end

-- A meter, m, is a count under one strategy. advance brings it up to now, wait returns the time until more permits are
-- free, and timeToFull returns the time until all are.
local bucket, fixed, sliding = {}, {}, {}

function bucket.advance(m) m.used = max(0, m.used - max(0, now - m.at) * m.pace / 1000) end
function bucket.wait(m, permits) return (permits + m.used - m.capacity) * 1000 / m.pace end
function bucket.timeToFull(m) return m.used * 1000 / m.pace end

function fixed.advance(m) if floor(now / m.pace) > floor(m.at / m.pace) then m.used = 0 end end
function fixed.wait(m, permits) return (floor(now / m.pace) + ceil((permits - free(m)) / m.capacity)) * m.pace - now end
function fixed.timeToFull(m) return (floor(now / m.pace) + 1) * m.pace - now end

function sliding.advance(m)
  while m.first < m.next do
    local _, lastAt, permits = readBatch(m.first)
    if lastAt + m.pace > now + EPSILON then return end
    redis.call('HDEL', key, logField(m.first))
    m.first, m.used = m.first + 1, m.used - permits
  end
  m.used = 0
end

function sliding.wait(m, permits)
  local windows = max(0, ceil(permits / m.capacity) - 1)
  local missing, at = permits - windows * m.capacity - (m.capacity - m.used), now
  for index = m.first, m.next - 1 do
    if missing <= TOLERANCE then break end
    local _, lastAt, logged = readBatch(index)
    missing, at = missing - logged, lastAt + m.pace
  end
  return at + windows * m.pace - now
end

function sliding.timeToFull(m) return m.pace end

local names, algorithms = { 'tokenBucket', 'fixedWindow', 'slidingWindow' }, { bucket, fixed, sliding }

local function take(m, permits)
  if permits <= 0 then return end
  m.used = m.used + permits
  if m.algorithm ~= sliding then return end
  local firstAt, _, logged
  if m.first < m.next then firstAt, _, logged = readBatch(m.next - 1) end
  if not firstAt or firstAt > now or now - firstAt >= m.pace / BATCHES then firstAt, logged, m.next = now, 0, m.next + 1 end
  redis.call('HSET', key, logField(m.next - 1), join({ firstAt, now, logged + permits }))
end

local function release(m, permits)
  m.used = max(0, m.used - permits)
  for index = m.next - 1, m.first, -1 do
    if permits <= TOLERANCE then return end
    local firstAt, lastAt, logged = readBatch(index)
    if logged > 0 then redis.call('HSET', key, logField(index), join({ firstAt, lastAt, max(0, logged - permits) })) end
    permits = permits - logged
  end
end

-- Loads the meters. Nodes can differ in strategy during a deploy, so each strategy in use has a meter and every call is
-- charged to all of them. That can leave a meter in debt by up to its capacity.
local function load(stored, strategy, capacity, pace)
  local meters, own, inherited = {}, nil, 0
  for i, name in ipairs(names) do
    if stored[i] then
      local m = { name = name, algorithm = algorithms[i] }
      m.capacity, m.pace, m.used, m.at, m.askedAt, m.first, m.next = split(stored[i])
      m.algorithm.advance(m)
      m.at = now
      if name == strategy then own = m else inherited = max(inherited, m.used) end
      if name == strategy or now - m.askedAt < 10000 then
        meters[#meters + 1] = m
      else
        for index = m.first, m.next - 1 do redis.call('HDEL', key, logField(index)) end
        redis.call('HDEL', key, prefix .. name)
      end
    end
  end
  if own then
    if own.algorithm == bucket and capacity ~= own.capacity then own.used = max(0, capacity - free(own)) end
    local paceChanged = pace ~= own.pace
    own.capacity, own.pace = capacity, pace
    if paceChanged then own.algorithm.advance(own) end
  else
    own = { name = strategy, capacity = capacity, pace = pace, used = 0, at = now, first = 0, next = 0 }
    for i, name in ipairs(names) do if name == strategy then own.algorithm = algorithms[i] end end
    take(own, min(capacity, ceil(inherited - TOLERANCE)))
    meters[#meters + 1] = own
  end
  own.askedAt = now
  return meters, own
end

-- Grants permits from one count. stored has its three meters and its node queue. The result's ttl is how long to keep it.
local function serve(countPrefix, stored, limit, maxWait, calls, refund)
  prefix = countPrefix
  local limiterId, pausedFor = limit.limiterId, limit.pausedFor
  local meters, own = load(stored, limit.strategy, limit.capacity, limit.pace)
  if refund > 0 then for _, m in ipairs(meters) do release(m, refund) end end

  -- Nodes with waiting calls queue in the field 'line'. The permits that the nodes ahead are waiting for are reserved.
  local queue, position, ahead, reserved = {}, nil, 0, 0
  for _, other in ipairs(stored[4] and cjson.decode(stored[4]) or {}) do
    if other[3] > now then
      if other[1] == limiterId then
        position = #queue + 1
      else
        queue[#queue + 1], reserved = other, reserved + other[2]
        if not position then ahead = reserved end
      end
    end
  end

  local unreserved = max(0, free(own) - ahead) + TOLERANCE
  local allowance = unreserved
  if #queue > 0 and #calls > 0 then allowance = min(unreserved, max(calls[1][1] + TOLERANCE, free(own) / (#queue + 1) + TOLERANCE)) end
  local granted, groups, denied = 0, {}, nil
  for _, group in ipairs(calls) do
    local permits, count = group[1], group[2]
    local served = count
    if pausedFor > 0 then served = 0 elseif permits > 0 then served = max(0, min(count, floor((allowance - granted) / permits))) end
    granted, groups[#groups + 1] = granted + served * permits, { permits, served }
    if served < count then denied = permits break end
  end
  for _, m in ipairs(meters) do take(m, min(granted, 2 * m.capacity - m.used)) end

  -- A node that was granted permits goes to the back of the queue.
  if granted > 0 then position, ahead = nil, reserved end
  local wait, queued = 0, 0
  if denied then
    if denied + ahead > free(own) + TOLERANCE then wait = min(MAX_MILLIS, max(2 * EPSILON, own.algorithm.wait(own, denied + ahead))) end
    if maxWait > 0 and max(wait, pausedFor) <= maxWait then
      queued = 1
      table.insert(queue, position or #queue + 1, { limiterId, denied, ceil(now + min(max(wait, pausedFor), ${MAX_POLL_INTERVAL}) + 500) })
    end
  end

  local ttl, fields = pausedFor, {}
  for _, m in ipairs(meters) do
    if m.used > 0 then ttl = max(ttl, m.algorithm.timeToFull(m)) end
    fields[#fields + 1] = prefix .. m.name
    fields[#fields + 1] = join({ m.capacity, m.pace, m.used, m.at, m.askedAt, m.first, m.next })
  end
  for _, other in ipairs(queue) do ttl = max(ttl, other[3] - now) end
  if #queue > 0 then
    fields[#fields + 1] = prefix .. 'line'
    fields[#fields + 1] = cjson.encode(queue)
  elseif stored[4] then
    redis.call('HDEL', key, prefix .. 'line')
  end
  redis.call('HSET', key, unpack(fields))
  local available = max(0, free(own) - reserved) + TOLERANCE
  return { granted = granted, groups = groups, denied = denied or 0, wait = wait, available = available, queued = queued, ttl = ttl }
end

-- Creates the count of admissions as a copy of the single count. The node queue moves to it: those nodes await admission.
local function splitCounts()
  local fields = redis.call('HGETALL', key)
  for i = 1, #fields, 2 do
    if fields[i] ~= 'pausedUntil' then redis.call('HSET', key, ADMITTED .. fields[i], fields[i + 1]) end
  end
  redis.call('HDEL', key, 'line')
end

local function handle(limiterId, strategy, capacity, pace, pause, maxWait, calls, starts, refund)
  local stored = redis.call('HMGET', key, names[1], names[2], names[3], 'line', 'pausedUntil',
    ADMITTED .. names[1], ADMITTED .. names[2], ADMITTED .. names[3], ADMITTED .. 'line')
  local pausedUntil = tonumber(stored[5]) or 0
  if pause > 0 and now + pause > pausedUntil then
    pausedUntil = now + pause
    redis.call('HSET', key, 'pausedUntil', join({ pausedUntil }))
  end
  local limit = { limiterId = limiterId, strategy = strategy, capacity = capacity, pace = pace, pausedFor = max(0, pausedUntil - now) }

  local admitted = (stored[6] or stored[7] or stored[8]) and { unpack(stored, 6, 9) }
  if starts and not admitted then
    splitCounts()
    admitted, stored[4] = { unpack(stored, 1, 4) }, false
  end
  local own, other, mayStart
  if starts or not admitted then
    own = serve('', stored, limit, maxWait, calls, refund)
    other, mayStart = admitted and serve(ADMITTED, admitted, limit, 0, {}, 0) or own, own.granted
  else
    own = serve(ADMITTED, admitted, limit, maxWait, calls, 0)
    other = serve('', stored, limit, 0, own.groups, 0)
    mayStart = other.granted
  end

  local ttl = max(own.ttl, other.ttl)
  if ttl > 0 then
    redis.call('PEXPIRE', key, string.format('%.0f', min(ttl, MAX_MILLIS) + 1000))
  else
    redis.call('DEL', key)
  end
  return join({ own.granted, own.denied, own.wait, limit.pausedFor, min(own.available, other.available), own.queued, mayStart })
end

local replies = {}
for i, request in ipairs(cjson.decode(ARGV[1])) do
  key = KEYS[i]
  replies[i] = handle(unpack(request))
end
return replies
`

/** A request as the arguments of the script's `handle`. */
const toArguments = (request: PermitRequest) => {
  const { limiterId, strategy, capacity, pace, pause, maxWait, calls, starts, refund } = request
  return [limiterId, strategy, capacity, pace, pause, maxWait, calls, starts, refund]
}

type Requests = ReadonlyArray<PermitRequest>

export const rateScript: Redis.Script<{ params: [Requests]; result: ReadonlyArray<string> }> = Redis.script(
  (requests: Requests) => [...requests.map(({ key }) => key), JSON.stringify(requests.map(toArguments))],
  { lua, numberOfKeys: (requests) => requests.length }
).withReturnType<ReadonlyArray<string>>()

export const parseReply = (text: string): PermitReply => {
  const [granted = 0, deniedPermits = 0, wait = 0, pausedFor = 0, available = 0, inNodeQueue, mayStart = 0] = text
    .split(" ")
    .map(Number)
  return { granted, mayStart, deniedPermits, wait, pausedFor, available, inNodeQueue: inNodeQueue === 1 }
}
