-- A device's record: its presence, its sleep, and the counts of its mailbox.

local AWAKE, ASLEEP, WAKING = 0, 1, 2

-- The least urgency that is worth waking a device for.
local WAKES = 2

local NEVER = 2 ^ 48

-- How many check-ins a sleeper may let pass. `absence.rs` explains these rules.
local CHECK_INS = 4

-- `is_stored` is false for a device that has only ever signed in. Its record goes when it leaves.
local function blank(device)
  return {
    id = device, is_stored = false, seen_at = cx.now, due = NEVER, node = false,
    wake = '', rest = AWAKE, attempts = 0, tried_at = 0, waker = false, least = 0, least_unless_idle = false,
    subscriptions = 0, tail = NO_ID, earliest = NEVER, searched_at = 0, urgencies = { 0, 0, 0, 0 }, tallies = {},
    check_ins = 0, last_check_in_at = 0,
  }
end

local function load(device)
  local packed = redis.call('GET', key('d', device))
  if not packed then
    return blank(device)
  end
  local d = { id = device }
  d.is_stored, d.seen_at, d.due, d.node, d.wake, d.rest, d.attempts, d.tried_at, d.waker, d.least,
    d.least_unless_idle, d.subscriptions, d.tail, d.earliest, d.searched_at, d.urgencies, d.tallies,
    d.check_ins, d.last_check_in_at = cmsgpack.unpack(packed)
  -- A record may end before these.
  d.check_ins, d.last_check_in_at = d.check_ins or 0, d.last_check_in_at or 0
  return d
end

-- How many messages of at least this urgency wait.
local function waiting(d, least)
  local total = 0
  for urgency = least + 1, 4 do
    total = total + d.urgencies[urgency]
  end
  return total
end

-- When a sleeper is to check in, or when to see whether any other device has been absent for too long.
local function absence_due(d)
  if d.rest ~= AWAKE then
    return math.max(d.seen_at + cx.first_check_in, d.last_check_in_at + cx.between_check_ins)
  end
  local remaining = math.min(d.seen_at - cx.cutoff, cx.between_check_ins)
  return math.max(d.seen_at + cx.absence, cx.now + remaining, cx.grace_ends)
end

local function awaits_first_datagram(d)
  return d.rest == WAKING and d.attempts == 0
end

-- A device has as long to answer the last datagram as the first.
local function gives_up_at(d)
  return d.rest == WAKING and d.attempts > cx.retries and d.tried_at + cx.burst or NEVER
end

local function save(d)
  if d.waker and d.rest ~= WAKING then
    redis.call('SREM', key('w', d.waker), d.id)
    d.waker = false
  end
  if not (d.is_stored or d.node) then
    redis.call('DEL', key('d', d.id))
    redis.call('ZREM', key('due'), 'd' .. d.id)
    return
  end
  local due = math.min(d.earliest, absence_due(d), gives_up_at(d))
  if due < d.due then
    d.due = due
    schedule('d' .. d.id, due)
  end
  redis.call('SET', key('d', d.id), cmsgpack.pack(
    d.is_stored, d.seen_at, d.due, d.node, d.wake, d.rest, d.attempts, d.tried_at, d.waker, d.least,
    d.least_unless_idle, d.subscriptions, d.tail, d.earliest, d.searched_at, d.urgencies, d.tallies,
    d.check_ins, d.last_check_in_at))
end

local function wake_fields(kind, d, attempts, tried_at)
  return fields(kind, d.id, d.wake, struct.pack('>BI6', attempts, tried_at))
end

-- One node runs a round of wake-ups, so that each datagram is sent once. This makes it the caller.
local function own_round(d)
  if d.waker ~= cx.node then
    if d.waker then
      redis.call('SREM', key('w', d.waker), d.id)
    end
    d.waker = cx.node
    redis.call('SADD', key('w', cx.node), d.id)
    redis.call('HSETNX', key('state'), cx.node, 0)
  end
  hint(cx.node, wake_fields('owed', d, d.attempts, d.tried_at))
end

local function start_round(d)
  d.rest, d.attempts, d.tried_at = WAKING, 0, 0
  own_round(d)
end

-- Starts a round for mail just added. Mail that closely follows a datagram shares it, unless that was the last retry.
local function owe_wake(d, urgency)
  local is_spent = cx.retries > 0 and d.attempts > cx.retries
  local starts = d.rest == ASLEEP
    or d.rest == WAKING and d.attempts > 0 and (is_spent or cx.now - d.tried_at >= cx.burst)
  if starts and urgency >= math.max(WAKES, d.least) then
    start_round(d)
  end
end

local function end_round(d, kind, rest)
  if d.rest == WAKING and d.attempts > 0 then
    note(d.id, kind, string.char(d.attempts))
  end
  d.rest = rest
end

-- Ends a round once the mail that it was for has gone. A check-in needs no mail.
local function settle_round(d)
  local is_owed_check_in = d.check_ins > 0 and awaits_first_datagram(d)
  if d.rest == WAKING and not is_owed_check_in and waiting(d, math.max(WAKES, d.least)) == 0 then
    end_round(d, 'given up', ASLEEP)
  end
end

local function want(d, least, is_idle)
  d.least_unless_idle = is_idle and least
  d.least = is_idle and math.max(least, WAKES) or least
end
