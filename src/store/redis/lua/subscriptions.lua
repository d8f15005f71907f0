-- A device's subscriptions, and mail that is sent to one.

local FOLLOWERS_MAX = 16

-- `reached` is false for an address that is the device's own. For a shared one it is the last broadcast that
-- the device has had, so a step of a fan-out can be done twice. `apps` are each an id and a name.
local function unpack_subscription(address, packed)
  local s = { address = address }
  s.since, s.reached, s.apps = cmsgpack.unpack(packed)
  return s
end

local function subscription(d, address)
  local packed = redis.call('HGET', key('s', d.id), address)
  return packed and unpack_subscription(address, packed)
end

local function subscriptions(d)
  local all, packed = {}, redis.call('HGETALL', key('s', d.id))
  for at = 1, #packed, 2 do
    all[#all + 1] = unpack_subscription(packed[at], packed[at + 1])
  end
  return all
end

local function keep(d, s)
  redis.call('HSET', key('s', d.id), s.address, cmsgpack.pack(s.since, s.reached, s.apps))
end

local function has_lasted(d, address, since)
  local s = subscription(d, address)
  return s and s.since == since and s
end

-- Returns the subscription, or else nil and a refusal.
local function subscribe(d, address, is_shared)
  local s = subscription(d, address)
  if s then
    return s
  elseif d.subscriptions >= cx.device_subscriptions then
    return nil, 'too many subscriptions'
  elseif cx.room <= 0 then
    return nil, 'full'
  end
  local since = next_id()
  s = { address = address, since = since, reached = is_shared and since, apps = {} }
  keep(d, s)
  d.is_stored, d.subscriptions = true, d.subscriptions + 1
  save(d)
  note(d.id, 'made', address)
  return s
end

-- Drops the mail of these subscriptions, or only that of one app, in one pass over the mailbox.
local function discard_from(d, some, app)
  local addresses = {}
  for _, s in ipairs(some) do
    addresses[s.address] = d.tallies[tally_of(s.address)]
  end
  if next(addresses) then
    discard(d, 'discarded', function(slip)
      return addresses[address_of(slip)] and (not app or select(3, open(d, slip)) == app)
    end)
  end
end

-- The caller saves the record.
local function leave(d, some)
  discard_from(d, some)
  for _, s in ipairs(some) do
    redis.call('HDEL', key('s', d.id), s.address)
    if s.reached then
      post('leave', s.address, d.id .. s.since)
    end
    note(d.id, 'removed', s.address)
  end
  d.subscriptions = d.subscriptions - #some
end

local function place_of(s, app_since)
  for place, app in ipairs(s.apps) do
    if string.sub(app, 1, 8) == app_since then
      return place
    end
  end
end

local function unfollow(d, topics, app_since)
  local emptied, thinned, name = {}, {}, nil
  for _, s in ipairs(topics) do
    local place = place_of(s, app_since)
    if place then
      name = string.sub(table.remove(s.apps, place), 9)
      keep(d, s)
      table.insert(#s.apps == 0 and emptied or thinned, s)
    end
  end
  discard_from(d, thinned, name)
  leave(d, emptied)
end

function op.subscribe(device, address, is_shared)
  local s, refusal = subscribe(load(device), address, is_shared == '1')
  return refusal or { s.since }
end

function op.unsubscribe(device, address)
  local d = load(device)
  local s = subscription(d, address)
  if s then
    leave(d, { s })
    save(d)
  end
  return {}
end

function op.addresses(device)
  return redis.call('HKEYS', key('s', device))
end

function op.check(device, address, since)
  return has_lasted({ id = device }, address, since) and { NO_ID } or 'unknown'
end

function op.follow(device, address, since, name, topic)
  local d = load(device)
  if not has_lasted(d, address, since) then
    return 'unknown'
  end
  local s, refusal = subscribe(d, topic, true)
  if s and not place_of(s, since) then
    if #s.apps >= FOLLOWERS_MAX then
      return 'too many followers'
    end
    s.apps[#s.apps + 1] = since .. name
    keep(d, s)
  end
  return refusal or { s.since }
end

function op.unfollow(device, since, topic)
  local d = load(device)
  local s = subscription(d, topic)
  if s then
    unfollow(d, { s }, since)
    save(d)
  end
  return {}
end

function op.retire(device, address, since)
  local d = load(device)
  local own = has_lasted(d, address, since)
  if own then
    unfollow(d, subscriptions(d), since)
    leave(d, { own })
    save(d)
  end
  return {}
end

function op.send(device, since, head, payload, app, receipt)
  local d = load(device)
  if not has_lasted(d, string.sub(head, 8, 40), since) then
    return 'unknown'
  elseif cx.room <= 0 and struct.unpack('>I6', head) > 0 then
    return 'full'
  end
  local outcome = append(d, head, payload, { '', app, receipt })
  save(d)
  count('accepted', type(outcome) == 'table' and 1 or 0)
  return outcome
end

-- An app's collapse keys are a group of their own, as `Message::for_app` makes them.
local function head_for(head, app)
  if #head == 40 then
    return head
  end
  local high, low = struct.unpack('>i4i4', head, 41)
  local own_high, own_low = struct.unpack('>i4i4', app)
  local group = struct.pack('>i4i4', bit.bxor(high, own_high), bit.bxor(low, own_low))
  return string.sub(head, 1, 40) .. group .. string.sub(head, 49)
end

-- Gives a broadcast to some members, each a device and when it joined, end to end.
function op.copy(members, broadcast, head, payload, only)
  for at = 1, #members, 24 do
    local d = load(string.sub(members, at, at + 15))
    local s = has_lasted(d, string.sub(head, 8, 40), string.sub(members, at + 16, at + 23))
    if s and number_of(s.reached) < number_of(broadcast) then
      for _, app in ipairs(#s.apps > 0 and s.apps or { NO_ID }) do
        local name = string.sub(app, 9)
        if only == '' or only == name then
          local outcome = append(d, head_for(head, app), payload, { broadcast, name, '' })
          count('skipped', type(outcome) == 'table' and 0 or 1)
        end
      end
      s.reached = broadcast
      keep(d, s)
      save(d)
    end
  end
  return {}
end
