-- A device's comings and goings.
--
-- Its presence is the epoch of the node that holds its socket. While another epoch holds it, a node cannot read
-- its mail, hold that back, put it to sleep or say that it has left.

local CLOCKS_AGREE_WITHIN = 1000

local function is_elsewhere(d)
  return d.node and d.node ~= cx.node
end

local function forget(d)
  leave(d, subscriptions(d))
  end_round(d, 'given up', AWAKE)
  local empty = blank(d.id)
  empty.node, empty.waker, empty.due = d.node, d.waker, d.due
  return empty
end

function op.find(device)
  return load(device).is_stored and {} or 'unknown'
end

-- `change` is `keep` or `set`.
function op.sign_in(device, selection, change, wake, is_new_channel)
  local d = load(device)
  if is_elsewhere(d) then
    hint(d.node, fields('recheck', device))
  end
  -- A full store takes no new device, which then simply stays connected.
  if change == 'set' and (d.is_stored or cx.room > 0) then
    d.wake, d.is_stored = wake, d.is_stored or wake ~= ''
  end
  if is_new_channel == '1' and d.least_unless_idle then
    want(d, d.least_unless_idle, false)
  end
  end_round(d, 'answered', AWAKE)
  expire(d)
  d.node, d.seen_at = cx.node, cx.now
  save(d)
  return { d.wake, selected(d, selection) }
end

-- A channel's sign-in that nobody waits on. After an outage it comes late, and then gives way to any since.
function op.seat(device, selection, came_at)
  local d = load(device)
  local has_moved = (d.is_stored or d.node) and d.node ~= cx.node and d.seen_at > tonumber(came_at)
  if has_moved and cx.now - came_at > CLOCKS_AGREE_WITHIN then
    return {}
  end
  return op.sign_in(device, selection, 'keep', '', '1')
end

function op.fetch(device, selection)
  local d = load(device)
  if is_elsewhere(d) then
    return 'replaced'
  elseif not d.node then
    -- Its sign-in was lost in an outage or a failover.
    d.node, d.seen_at = cx.node, cx.now
    save(d)
  end
  return { '', selected(d, selection) }
end

function op.touch(device)
  local d = load(device)
  if d.node ~= cx.node then
    hint(cx.node, fields('recheck', device))
  end
  if is_elsewhere(d) then
    return {}
  elseif d.rest ~= AWAKE then
    note(device, 'awake')
  end
  d.node, d.seen_at, d.rest = cx.node, cx.now, AWAKE
  save(d)
  return {}
end

function op.leave(device)
  local d = load(device)
  if d.node == cx.node then
    d.node = false
    save(d)
  end
  return {}
end

-- An event that only a shard knows of. However its socket came to close, a device that will be woken is not
-- away, and nor is one that has a newer socket.
function op.note(device, kind, detail)
  local d = kind == 'away' and load(device)
  if not (d and (d.rest ~= AWAKE or is_elsewhere(d))) then
    note(device, kind, detail)
  end
  return {}
end

function op.forget(device)
  save(forget(load(device)))
  note(device, 'forgotten')
  return {}
end

function op.resign(device, service)
  local d, its = load(device), {}
  for _, s in ipairs(subscriptions(d)) do
    its[#its + 1] = string.byte(s.address) == tonumber(service) and s or nil
  end
  leave(d, its)
  d.wake, d.rest = '', AWAKE
  save(d)
  return {}
end

-- Each of `least` and `is_idle` is '' to stay as it is. If that releases mail, it returns the last id and the
-- urgency below which mail was held.
function op.want(device, least, is_idle)
  local d = load(device)
  if is_elsewhere(d) then
    return 'replaced'
  elseif not d.is_stored and cx.room <= 0 then
    return 'full'
  end
  local before, was_idle = d.least, d.least_unless_idle ~= false
  want(d, tonumber(least) or d.least_unless_idle or d.least, is_idle == '1' or is_idle == '' and was_idle)
  d.is_stored = d.is_stored or d.least > 0
  save(d)
  return d.least < before and { next_id(), before } or {}
end

function op.sleep(device)
  local d = load(device)
  if is_elsewhere(d) then
    return 'replaced'
  elseif d.wake == '' then
    return 'unknown'
  end
  expire(d)
  local has_mail = waiting(d, d.least) > 0
  if not has_mail then
    d.seen_at, d.rest, d.check_ins, d.last_check_in_at = cx.now, ASLEEP, 0, 0
    note(device, 'asleep')
  end
  save(d)
  return has_mail and 'mail waiting' or {}
end

function op.wake(device)
  local d = load(device)
  if d.rest ~= AWAKE then
    owe_wake(d, 3)
    save(d)
  end
  return {}
end

local function count_attempt(d, tried_at)
  d.attempts, d.tried_at = math.min(d.attempts + 1, 255), tried_at
  note(d.id, 'sent', string.char(d.attempts))
end

function op.claim_wake(device, counts)
  local d, answer = load(device), fields('settled', device)
  if d.rest == WAKING and d.waker == cx.node then
    expire(d)
    if d.rest == WAKING then
      answer = wake_fields('claimed', d, math.min(d.attempts + 1, 255), cx.now)
      if counts == '1' then
        count_attempt(d, cx.now)
      end
    end
    save(d)
  end
  hint(cx.node, answer)
  return {}
end

function op.count_wake(device, attempts, tried_at)
  local d = load(device)
  if d.rest == WAKING and d.attempts + 1 == tonumber(attempts) and d.seen_at <= tonumber(tried_at) then
    count_attempt(d, tonumber(tried_at))
    save(d)
  elseif d.is_stored and d.rest == AWAKE then
    -- The device was quicker than the proxy's reply. Its sign-in knew of any earlier attempt.
    note(device, 'sent', string.char(attempts))
    if attempts == '1' then
      note(device, 'answered', string.char(1))
    end
  end
  return {}
end
