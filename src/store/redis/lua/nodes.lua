-- What the first bucket keeps for all: each node's lease, and the little that every node has a copy of.
--
-- A node is known by its epoch, an id that it is given each time it starts. Its lease is one field, so its
-- death costs one write, however many devices name it.

local FORMAT = 1
local RECORDS_PER_ANSWER = 1024

-- Has every node read the versions and watches again.
local function revise()
  local revision = next_id()
  redis.call('SET', key('revision'), revision)
  hint('all', fields('revised'))
  hint(cx.node, fields('revised'))
  return { revision }
end

function op.new_epoch()
  return { next_id() }
end

-- Returns Redis's time, and the metadata or ''.
function op.metadata()
  return { clock(), redis.call('GET', key('metadata')) or '' }
end

function op.swap_metadata(old, new)
  if (redis.call('GET', key('metadata')) or '') ~= old then
    return 'replaced'
  end
  redis.call('SET', key('metadata'), new)
  return {}
end

-- Renews the caller's lease, and ends those that have run out. `seen` is the revision that it has.
-- Returns 1 if it had no lease, an id from this moment, the revision, and each node with what it gave here.
function op.lease(seen, name, secret_ids)
  local now, nodes = clock(), {}
  local own = cmsgpack.pack(now + cx.lease, seen, name, secret_ids, cx.lease)
  local had_none = redis.call('HSET', key('nodes'), cx.node, own)
  local leases = redis.call('HGETALL', key('nodes'))
  for at = 1, #leases, 2 do
    local ends_at, revision, their_name, their_secret_ids, span = cmsgpack.unpack(leases[at + 1])
    -- Redis's clock has gone back, which must not keep a dead node alive.
    if span and ends_at > now + span then
      local shortened = cmsgpack.pack(now + span, revision, their_name, their_secret_ids, span)
      redis.call('HSET', key('nodes'), leases[at], shortened)
    end
    if ends_at > now then
      nodes[#nodes + 1] = { leases[at], revision, their_name, their_secret_ids or '' }
    else
      redis.call('HDEL', key('nodes'), leases[at])
      revise()
    end
  end
  if had_none == 1 then
    redis.call('SET', key('format'), FORMAT, 'NX')
    revise()
  end
  return { had_none, next_id(), redis.call('GET', key('revision')) or NO_ID, nodes }
end

function op.end_lease()
  redis.call('HDEL', key('nodes'), cx.node)
  return revise()
end

-- The node that a monitor's consumer is on, if that is alive.
local function attendant(monitor)
  local node = redis.call('HGET', key('attendants'), monitor)
  return node and redis.call('HEXISTS', key('nodes'), node) == 1 and node
end

-- Returns the revision, the versions, and each monitor with its watch and whether it is attended.
function op.registry()
  local watches, stored = {}, redis.call('HGETALL', key('watches'))
  for at = 1, #stored, 2 do
    watches[#watches + 1] = { stored[at], stored[at + 1], attendant(stored[at]) or '' }
  end
  return { redis.call('GET', key('revision')) or NO_ID, redis.call('HGETALL', key('versions')), watches }
end

-- A `version` of '' removes the name.
function op.set_version(name, version, most)
  local is_new = redis.call('HEXISTS', key('versions'), name) == 0
  if version == '' then
    redis.call('HDEL', key('versions'), name)
  elseif is_new and redis.call('HLEN', key('versions')) >= tonumber(most) then
    return 'too many versions'
  else
    redis.call('HSET', key('versions'), name, version)
  end
  return revise()
end

-- A shelf is a hash, and its labels in order. A `value` of '' removes the record.
function op.shelve(shelf, label, value)
  if value == '' then
    redis.call('HDEL', key('l', shelf), label)
    redis.call('ZREM', key('i', shelf), label)
  elseif cx.room <= 0 and redis.call('HEXISTS', key('l', shelf), label) == 0 then
    return 'full'
  else
    redis.call('HSET', key('l', shelf), label, value)
    redis.call('ZADD', key('i', shelf), 0, label)
  end
  return {}
end

function op.swap(shelf, label, old, new)
  return (redis.call('HGET', key('l', shelf), label) or '') == old and op.shelve(shelf, label, new) or 'replaced'
end

function op.browse(shelf, after)
  local records = redis.call('ZRANGE', key('i', shelf), after, '+', 'BYLEX', 'LIMIT', 0, RECORDS_PER_ANSWER)
  for index, label in ipairs(records) do
    records[index] = { label, redis.call('HGET', key('l', shelf), label) }
  end
  return records
end

-- Returns nothing if it is no `restart` and changes nothing. Then a consumer on another node is left alone.
function op.watch(shelf, label, monitor, watch, record, is_restart)
  local is_gone = redis.call('HEXISTS', key('l', shelf), label) == 0
  if is_restart == '0' and (is_gone or redis.call('HGET', key('watches'), monitor) == watch) then
    return {}
  elseif is_restart == '1' and op.shelve(shelf, label, record) == 'full' then
    return 'full'
  elseif watch == '' then
    redis.call('HDEL', key('watches'), monitor)
  else
    redis.call('HSET', key('watches'), monitor, watch)
  end
  redis.call('HDEL', key('attendants'), monitor)
  return revise()
end

-- `change` is `take`, `take if free` or `leave`.
function op.attend(monitor, change)
  local node = attendant(monitor)
  if redis.call('HEXISTS', key('watches'), monitor) == 0 then
    return 'unknown'
  elseif change ~= 'take' and node and node ~= cx.node then
    return 'replaced'
  elseif change == 'leave' then
    redis.call('HDEL', key('attendants'), monitor)
  else
    redis.call('HSET', key('attendants'), monitor, cx.node)
  end
  return revise()
end
