-- Reads a device whole, for an operator or a copy, and writes one that comes from another store.

-- Returns the cursor to go on with, or '0', and some subjects: each a letter and a name, as in `due`.
function op.contents(cursor)
  local found, subjects = redis.call('ZSCAN', key('due'), cursor, 'COUNT', WORK_PER_STEP), {}
  for at = 1, #found[2], 2 do
    subjects[#subjects + 1] = found[2][at]
  end
  return { found[1], subjects }
end

function op.inspect(device, page_bytes)
  local d, held = load(device), {}
  if not (d.is_stored or d.node) then
    return 'unknown'
  end
  for index, s in ipairs(subscriptions(d)) do
    held[index] = { s.address, s.since, s.reached and 1 or 0, s.apps, d.tallies[tally_of(s.address)] or 0 }
  end
  local state = {
    d.is_stored and 1 or 0, d.seen_at, d.node or '', d.wake, d.rest, d.attempts, d.tried_at,
    d.least_unless_idle or d.least, d.least_unless_idle and 1 or 0, d.urgencies,
  }
  return { state, held, { page(d, NO_ID, string.rep('\255', 8), tonumber(page_bytes), function() return true end) } }
end

function op.find_mail(device, selection)
  local d = load(device)
  want(d, 0, false)
  return { '', selected(d, selection) }
end

function op.restore_device(device, state)
  local d = load(device)
  local least, is_idle
  d.seen_at, d.rest, d.attempts, d.tried_at, least, is_idle = struct.unpack('>I6BBI6BB', state)
  d.is_stored, d.wake = true, string.sub(state, 17)
  want(d, least, is_idle == 1)
  if d.rest == WAKING then
    own_round(d)
  end
  save(d)
  return {}
end

function op.restore_subscription(device, address, since, is_shared, ...)
  local d = load(device)
  go_past(since)
  d.subscriptions = d.subscriptions + (subscription(d, address) and 0 or 1)
  keep(d, { address = address, since = since, reached = is_shared == '1' and since, apps = { ... } })
  save(d)
  return {}
end

function op.restore_mail(device, slip, payload, ...)
  local d = load(device)
  go_past(slip)
  if not find(d, string.sub(slip, 1, 8)) then
    put(d, slip, payload, { ... })
    save(d)
  end
  return {}
end

-- Has the node that holds the device's socket close it.
function op.disconnect(device)
  local node = load(device).node
  if node then
    hint(node, fields('disconnect', device))
  end
  return {}
end
