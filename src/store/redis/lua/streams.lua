-- Streams. An item is its position (bytes 1 to 8), its expiry (9 to 14) and its payload.
--
-- A monitor's stream has one reader, and is read in place. A sender's may have one on each node, so a read
-- moves its items to that node's own set, until they are removed, released, or the node's lease ends.

local ITEMS_PER_STEP = 1024
local ITEMS_PER_SEARCH = 64
local RUN_BYTES_MAX = 2 ^ 20

-- About what an item takes beside its own bytes.
local ITEM_OVERHEAD_BYTES = 100

local function is_upstream(stream)
  return string.sub(stream, 1, 1) == 'u'
end

local function position_of(item)
  return (struct.unpack('>I8', item))
end

local function extent(stream, field)
  return tonumber(redis.call('HGET', key('x', stream), field)) or 0
end

-- Each node that reads the stream.
local function ring(stream)
  hint('all', fields('appended', stream))
end

local function drop(stream, set, item)
  redis.call('ZREM', set, item)
  redis.call('HINCRBY', key('x', stream), 'items', -1)
  return redis.call('HINCRBY', key('x', stream), 'bytes', -#item - ITEM_OVERHEAD_BYTES)
end

local function lose(stream, item)
  count(is_upstream(stream) and 'expired' or 'events dropped')
  redis.call('HINCRBY', key('x', stream), 'dropped', 1)
  return drop(stream, key('e', stream), item)
end

-- Takes from the front what has expired, or is over a monitor's bound.
local function shed(stream)
  local bytes = is_upstream(stream) and 0 or extent(stream, 'bytes')
  for _ = 1, ITEMS_PER_STEP do
    local first = redis.call('ZRANGE', key('e', stream), 0, 0)[1]
    if not first then
      -- What nodes have taken is still to be found by a copy.
      return extent(stream, 'items') > 0 and schedule('e' .. stream, cx.now + cx.lease)
    elseif expiry_of(first) > cx.now and (is_upstream(stream) or bytes <= cx.backlog_bytes) then
      return schedule('e' .. stream, expiry_of(first))
    end
    bytes = lose(stream, first)
  end
  schedule('e' .. stream, cx.now)
end

-- Looks a little further for expired items behind those that are not, which `shed` stops at.
local function search(stream)
  local from = extent(stream, 'searched')
  local found = redis.call('ZRANGE', key('e', stream), from, '+inf', 'BYSCORE', 'LIMIT', 0, ITEMS_PER_SEARCH)
  for _, item in ipairs(found) do
    if expiry_of(item) <= cx.now then
      lose(stream, item)
    end
  end
  redis.call('HSET', key('x', stream), 'searched', #found == ITEMS_PER_SEARCH and position_of(found[#found]) + 1 or 0)
end

-- `text` is an item without its position. A sender's positions follow the clock, so that a removal cannot
-- name a newer item after a failover. Devices cannot fill the room that is left for receipts.
local function add_item(stream, text, is_from_device)
  local counts, most = key('x', stream), cx.upstream_messages * (is_from_device and 1 or 2)
  if is_upstream(stream) and extent(stream, 'items') >= most then
    search(stream)
    if extent(stream, 'items') >= most then
      return false
    end
  end
  local position = is_upstream(stream) and next_number() or redis.call('HINCRBY', counts, 'end', 1) - 1
  redis.call('ZADD', key('e', stream), position, struct.pack('>I8', position) .. text)
  redis.call('HINCRBY', counts, 'items', 1)
  redis.call('HINCRBY', counts, 'bytes', 8 + #text + ITEM_OVERHEAD_BYTES)
  return true
end

function op.append(stream, text, is_from_device)
  if cx.room <= 0 then
    return 'full'
  elseif not add_item(stream, text, is_from_device == '1') then
    return 'stream full'
  end
  shed(stream)
  ring(stream)
  return {}
end

-- Takes items from a bucket's outbox, each behind its id there. Any node may bring them, and bring them again:
-- the stream remembers how far it has had that outbox.
function op.deliver(stream, bucket, ...)
  local reached = extent(stream, bucket)
  for _, entry in ipairs({ ... }) do
    if number_of(entry) > reached then
      reached = number_of(entry)
      if is_upstream(stream) then
        count('skipped', add_item(stream, string.sub(entry, 9)) and 0 or 1)
      elseif cx.spare > 0 then
        add_item(stream, string.sub(entry, 9))
        count('events recorded')
      else
        redis.call('HINCRBY', key('x', stream), 'dropped', 1)
        count('events dropped')
      end
    end
  end
  redis.call('HSET', key('x', stream), bucket, reached)
  shed(stream)
  ring(stream)
  return {}
end

local function move(item, from, to)
  redis.call('ZREM', from, item)
  redis.call('ZADD', to, position_of(item), item)
end

local function release_all(stream, node)
  local held = key('h', stream .. node)
  for _, item in ipairs(redis.call('ZRANGE', held, 0, -1)) do
    move(item, held, key('e', stream))
  end
  redis.call('SREM', key('h', stream), node)
end

-- Returns 1 if there is more, where the next run starts, and the items.
function op.read(stream, from, most, living)
  local items, is_taken = key('e', stream), is_upstream(stream)
  for _, node in ipairs(is_taken and redis.call('SMEMBERS', key('h', stream)) or {}) do
    if is_dead(node, living) or node == cx.node and from == '0' then
      release_all(stream, node)
    end
  end
  most = math.min(tonumber(most), ITEMS_PER_STEP)
  local run, bytes, more, next_position = {}, 0, 0, extent(stream, 'end')
  local found = redis.call('ZRANGE', items, is_taken and '-inf' or from, '+inf', 'BYSCORE', 'LIMIT', 0, most + 1)
  for index, item in ipairs(found) do
    if index > most or bytes >= RUN_BYTES_MAX then
      more, next_position = 1, position_of(item)
      break
    elseif expiry_of(item) <= cx.now then
      lose(stream, item)
    else
      run[#run + 1], bytes = item, bytes + #item
      if is_taken then
        move(item, items, key('h', stream .. cx.node))
      end
    end
  end
  if is_taken and #run > 0 then
    redis.call('SADD', key('h', stream), cx.node)
  end
  return { more, next_position, run }
end

-- Calls `act` with each item that is named in `positions`, which are end to end, and that the set has.
local function each_named(set, positions, act)
  for at = 1, #positions, 8 do
    local position = struct.unpack('>I8', positions, at)
    local item = redis.call('ZRANGE', set, position, position, 'BYSCORE')[1]
    if item then
      act(item)
    end
  end
end

function op.remove(stream, positions)
  for _, set in ipairs({ key('h', stream .. cx.node), key('e', stream) }) do
    each_named(set, positions, function(item) drop(stream, set, item) end)
  end
  return {}
end

function op.release(stream, positions)
  local held = key('h', stream .. cx.node)
  each_named(held, positions, function(item) move(item, held, key('e', stream)) end)
  shed(stream)
  ring(stream)
  return {}
end

-- Returns 1 if there is more to trim.
function op.trim(stream, before)
  local items = key('e', stream)
  if tonumber(before) >= extent(stream, 'end') then
    redis.call('UNLINK', items)
    redis.call('HDEL', key('x', stream), 'items', 'bytes')
  end
  local trimmed = redis.call('ZRANGE', items, '-inf', '(' .. before, 'BYSCORE', 'LIMIT', 0, ITEMS_PER_STEP)
  for _, item in ipairs(trimmed) do
    drop(stream, items, item)
  end
  return { #trimmed == ITEMS_PER_STEP and 1 or 0 }
end

function op.delete_stream(stream)
  redis.call('UNLINK', key('e', stream), key('x', stream))
  redis.call('ZREM', key('due'), 'e' .. stream)
  return {}
end

function op.measure(stream)
  return { extent(stream, 'end'), extent(stream, 'items'), extent(stream, 'dropped') }
end
