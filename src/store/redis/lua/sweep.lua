-- A bucket's chores. Every node does them, and any number can at once.

local WORK_PER_STEP = 256

-- Reads skip expired mail, so this delays only the freeing of its memory.
local VISIT_AT_MOST_EVERY = 1000

-- Says how much work it was.
local function visit(d, living)
  local work, is_sleeper = 1 + waiting(d, 0), d.rest ~= AWAKE
  local must_check_in = is_sleeper and absence_due(d) <= cx.now
  -- It cannot answer a wake-up that was never sent, as while its network is down.
  local is_new_check_in = must_check_in and not awaits_first_datagram(d)
  if is_new_check_in then
    d.check_ins = d.check_ins + 1
  end
  local is_absent = d.seen_at <= cx.cutoff and cx.now >= cx.grace_ends
  if is_absent and not is_sleeper and d.node and not is_dead(d.node, living) then
    -- It is connected, and its touches have been lost.
    d.seen_at = cx.now
  elseif is_absent and (not is_sleeper or is_new_check_in and d.check_ins > CHECK_INS) then
    local was_stored = d.is_stored
    work, d.node = work + d.subscriptions, false
    save(forget(d))
    if was_stored then
      note(d.id, 'forgotten')
    end
    return work
  end
  if is_new_check_in then
    start_round(d)
  end
  if must_check_in then
    d.last_check_in_at = cx.now
  end
  expire(d)
  if gives_up_at(d) <= cx.now then
    end_round(d, 'given up', ASLEEP)
  end
  d.due = NEVER
  save(d)
  if d.due < cx.now + VISIT_AT_MOST_EVERY then
    redis.call('ZADD', key('due'), cx.now + VISIT_AT_MOST_EVERY, 'd' .. d.id)
  end
  return work
end

-- Takes over the wake-ups of nodes that have died. Says whether there may be more.
local function adopt(living)
  for _, node in ipairs(redis.call('HKEYS', key('state'))) do
    if node ~= 'last' and is_dead(node, living) then
      local devices = redis.call('SPOP', key('w', node), WORK_PER_STEP)
      for _, device in ipairs(devices) do
        local d = load(device)
        own_round(d)
        save(d)
      end
      if #devices == WORK_PER_STEP then
        return true
      end
      redis.call('HDEL', key('state'), node)
    end
  end
end

-- Returns how many hints the caller has been sent, and the addresses whose fan-out it is to take up.
function op.sweep(living)
  local stalled, work = {}, 0
  while work < WORK_PER_STEP do
    local first = redis.call('ZRANGE', key('due'), 0, 0, 'WITHSCORES')
    if not first[1] or tonumber(first[2]) > cx.now then
      cx.soonest = math.min(cx.soonest, tonumber(first[2]) or NEVER)
      break
    end
    local letter, subject = string.sub(first[1], 1, 1), string.sub(first[1], 2)
    redis.call('ZREM', key('due'), first[1])
    if letter == 'd' then
      work = work + visit(load(subject), living)
    elseif letter == 'e' then
      shed(subject)
      work = WORK_PER_STEP
    else
      schedule(first[1], cx.now + cx.lease)
      stalled[#stalled + 1], work = subject, work + 1
    end
  end
  if adopt(living) or work >= WORK_PER_STEP then
    cx.soonest = cx.now
  end
  cx.has_posted = redis.call('EXISTS', key('outbox'))
  return { tonumber(redis.call('HGET', key('state'), cx.node)) or 0, stalled }
end

-- Tells the caller again of the wake-ups that it owes. Returns the cursor to go on with, or '0'.
function op.recall(cursor)
  local found = redis.call('SSCAN', key('w', cx.node), cursor, 'COUNT', WORK_PER_STEP)
  for _, device in ipairs(found[2]) do
    own_round(load(device))
  end
  return { found[1] }
end

-- Drops the outbox's entries up to the id `done`, and returns the next few.
function op.outbox(done)
  local entries, carried = redis.call('LRANGE', key('outbox'), 0, WORK_PER_STEP - 1), 0
  while entries[carried + 1] and number_of(string.sub(entries[carried + 1], 5, 12)) <= number_of(done) do
    carried = carried + 1
  end
  if carried == 0 then
    return entries
  end
  redis.call('LTRIM', key('outbox'), carried, -1)
  return redis.call('LRANGE', key('outbox'), 0, WORK_PER_STEP - 1)
end
