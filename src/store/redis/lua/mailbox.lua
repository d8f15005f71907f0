-- Adds mail to a mailbox, reads it in pages, and takes it out.
--
-- A slip is a message's id (bytes 1 to 8), expiry (9 to 14), urgency (15), address (16 to 48) and collapse
-- key, if it has one. That is 64 bytes at most, which Redis keeps in its compact encoding.

local GCM = 2
local GROUP_KEYS_MAX = 4
local ENTRY_OVERHEAD_BYTES = 192
local SLIPS_PER_READ = 32

-- Making room in a full mailbox reads all of it, which a sender must not be able to demand every time.
local SEARCH_AT_MOST_EVERY = 1000

local function expiry_of(slip)
  return (struct.unpack('>I6', slip, 9))
end

local function address_of(slip)
  return string.sub(slip, 16, 48)
end

local function tally_of(address)
  return string.sub(address, 2, 9)
end

-- Every slip whose id is above this one sorts after it.
local function above(id)
  return '(' .. id .. '\255\255\255\255\255\255\255'
end

local function find(d, id)
  return redis.call('ZRANGE', key('m', d.id), '[' .. id, above(id), 'BYLEX', 'LIMIT', 0, 1)[1]
end

-- Where a slip's collapse key is listed, and what is listed there: keys, each with its id, oldest first.
-- A Web Push key has a place of its own, and GCM's share one with their group.
local function group_of(d, slip)
  local place = string.sub(slip, 49, string.byte(slip, 16) == GCM and 56 or 64)
  local packed = redis.call('HGET', key('c', d.id), place)
  return place, packed and cmsgpack.unpack(packed) or {}
end

local function index_collapse_key(d, slip, is_waiting)
  local place, group = group_of(d, slip)
  local entry, kept = string.sub(slip, 49) .. string.sub(slip, 1, 8), {}
  for _, other in ipairs(group) do
    kept[#kept + 1] = other ~= entry and other or nil
  end
  kept[#kept + 1] = is_waiting and entry or nil
  if #kept > 0 then
    redis.call('HSET', key('c', d.id), place, cmsgpack.pack(kept))
  else
    redis.call('HDEL', key('c', d.id), place)
  end
end

local function replaced_by(d, slip)
  local _, group = group_of(d, slip)
  for _, entry in ipairs(group) do
    if string.sub(entry, 1, 16) == string.sub(slip, 49) then
      return find(d, string.sub(entry, 17))
    end
  end
  return #group >= GROUP_KEYS_MAX and expiry_of(slip) > 0 and find(d, string.sub(group[1], 17))
end

local function recount(d, slip, step)
  local urgency, tally = string.byte(slip, 15) + 1, tally_of(address_of(slip))
  local total = (d.tallies[tally] or 0) + step
  d.urgencies[urgency], d.tallies[tally] = d.urgencies[urgency] + step, total > 0 and total or nil
  if #slip > 48 then
    index_collapse_key(d, slip, step > 0)
  end
end

-- A cover is what one copy has beside its payload: its broadcast, its app and its receipt, or ''.
local function put(d, slip, payload, cover)
  local id, broadcast = string.sub(slip, 1, 8), cover[1]
  if broadcast ~= '' then
    if redis.call('HINCRBY', key('b', broadcast), 'holders', 1) == 1 then
      redis.call('HSET', key('b', broadcast), 'payload', payload)
    end
    payload = ''
  end
  redis.call('ZADD', key('m', d.id), 0, slip)
  redis.call('SET', key('p', d.id .. id), cmsgpack.pack(payload, unpack(cover)))
  d.tail, d.earliest = id, math.min(d.earliest, expiry_of(slip))
  recount(d, slip, 1)
end

-- Returns the payload, which is '' for a broadcast, and the cover.
local function open(d, slip)
  return cmsgpack.unpack(redis.call('GET', key('p', d.id .. string.sub(slip, 1, 8))))
end

local function take(d, slip, fate)
  local id = string.sub(slip, 1, 8)
  local _, broadcast, _, receipt = cmsgpack.unpack(redis.call('GETDEL', key('p', d.id .. id)))
  redis.call('ZREM', key('m', d.id), slip)
  if broadcast ~= '' and redis.call('HINCRBY', key('b', broadcast), 'holders', -1) == 0 then
    redis.call('DEL', key('b', broadcast))
  end
  if receipt ~= '' and fate == 'acknowledged' then
    post('receipt', receipt)
  end
  recount(d, slip, -1)
  if waiting(d, 0) == 0 then
    d.earliest, d.searched_at = NEVER, 0
  end
  count(fate)
  note(d.id, fate, address_of(slip) .. id)
end

local function discard(d, fate, is_unwanted)
  local earliest = NEVER
  for _, slip in ipairs(waiting(d, 0) > 0 and redis.call('ZRANGE', key('m', d.id), 0, -1) or {}) do
    if is_unwanted(slip) then
      take(d, slip, fate)
    else
      earliest = math.min(earliest, expiry_of(slip))
    end
  end
  d.earliest = earliest
end

local function expire(d)
  if d.earliest <= cx.now then
    d.searched_at = cx.now
    discard(d, 'expired', function(slip) return expiry_of(slip) <= cx.now end)
    settle_round(d)
  end
end

local function lack_of_room(d, slip)
  if (d.tallies[tally_of(address_of(slip))] or 0) >= cx.subscription_messages then
    return 'subscription full'
  end
  return waiting(d, 0) >= cx.device_messages and 'device full'
end

-- `head` is a slip without its id. Returns the id in a list, or a refusal. The caller saves the record.
local function append(d, head, payload, cover)
  local slip = next_id() .. head
  local urgency, is_stored = string.byte(slip, 15), expiry_of(slip) > 0
  local replaced = #slip > 48 and replaced_by(d, slip)
  if replaced then
    take(d, replaced, 'replaced')
  elseif is_stored and lack_of_room(d, slip) then
    if cx.now - d.searched_at >= SEARCH_AT_MOST_EVERY then
      expire(d)
    end
    local refusal = lack_of_room(d, slip)
    if refusal then
      return refusal
    end
  end
  if d.node and urgency >= d.least then
    -- A broadcast's payload goes to a node once for the call.
    local told = cover[1] ~= '' and d.node .. cover[1]
    hint(d.node, fields('mail', d.id, d.tail, slip, cx.told[told] and '' or payload, unpack(cover)))
    cx.told[told] = told
  end
  note(d.id, 'accepted', address_of(slip) .. string.sub(slip, 1, 8))
  if is_stored then
    put(d, slip, payload, cover)
    owe_wake(d, urgency)
  end
  settle_round(d)
  return { (string.sub(slip, 1, 8)) }
end

-- Where a last page ends: past the device's latest mail, even if that has gone.
local function end_of(d, after, through)
  local last = number_of(d.tail) < number_of(through) and d.tail or through
  return number_of(last) > number_of(after) and last or after
end

-- Returns the mail, the id where the next page starts, and 1 if there is more.
local function page(d, after, through, page_bytes, is_wanted)
  local mail, bytes, reached = {}, 0, after
  repeat
    local from, to = above(reached), above(through)
    local slips = redis.call('ZRANGE', key('m', d.id), from, to, 'BYLEX', 'LIMIT', 0, SLIPS_PER_READ)
    for _, slip in ipairs(slips) do
      local entry
      if expiry_of(slip) > cx.now and is_wanted(slip) then
        local payload, broadcast, app, receipt = open(d, slip)
        payload = broadcast == '' and payload or redis.call('HGET', key('b', broadcast), 'payload')
        entry, bytes = fields(slip, payload, broadcast, app, receipt), bytes + #payload
      end
      -- What is passed over counts a little too, so that no page is a long search.
      bytes = bytes + ENTRY_OVERHEAD_BYTES
      if bytes > page_bytes and reached ~= after then
        return table.concat(mail), reached, 1
      end
      mail[#mail + 1], reached = entry, string.sub(slip, 1, 8)
    end
  until #slips < SLIPS_PER_READ
  return table.concat(mail), end_of(d, reached, through), 0
end

-- `selection` is packed as `selection` in `encoding.rs` says.
local function selected(d, selection)
  local services, after, through, below, page_bytes = struct.unpack('>Bc8c8BI4', selection)
  if waiting(d, d.least) == 0 then
    return '', end_of(d, after, through), 0
  end
  return page(d, after, through, page_bytes, function(slip)
    local urgency, service = string.byte(slip, 15, 16)
    return urgency >= d.least and urgency < below and bit.band(services, bit.lshift(1, service)) ~= 0
  end)
end

-- `ids` are end to end.
function op.clear(device, fate, ids)
  local d, has_changed = load(device), false
  for at = 1, waiting(d, 0) > 0 and #ids or 0, 8 do
    local slip = find(d, string.sub(ids, at, at + 7))
    if slip then
      take(d, slip, fate)
      has_changed = true
    end
  end
  if has_changed then
    settle_round(d)
    save(d)
  end
  return {}
end
