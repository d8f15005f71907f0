-- What every operation shares. These files are joined into one Redis function, which `script.rs` describes.
--
-- A call works on one bucket, whose keys all have one hash tag. After the tag comes a letter:
--
--   d device        string  the device's record
--   s device        hash    its subscriptions, by address
--   m device        zset    a slip for each waiting message, in order
--   p device id     string  that message's payload, or the broadcast that has it
--   c device        hash    the ids that wait under each collapse key
--   b id            hash    a broadcast's payload, once for the bucket, and how many hold it
--   w node          set     the devices that a node is waking
--   j address       zset    the members of a shared address
--   k address       string  its sender's key
--   f address       list    its broadcasts that have yet to reach everyone
--   g address       string  the last member that the first of those has reached
--   e stream        zset    a stream's items, by position
--   h stream node   zset    those that a node has taken
--   h stream        set     those nodes
--   x stream        hash    its counts, and what it has had from each bucket's outbox
--   l shelf         hash    a link's own records
--   i shelf         zset    their labels
--   due             zset    devices, addresses and streams, by when they next need a look
--   outbox          list    what is on its way to another bucket
--   state           hash    the last id, and how many hints each node has been sent
--   store           string  the id of the store, without which the bucket counts as lost
--   nodes, watches, attendants, versions, revision, metadata, founding, lost, format: in the first bucket alone

-- The operations, by name. Each returns a list, or the name of a refusal.
local op = {}

-- The call under way.
local cx

local NO_ID = '\0\0\0\0\0\0\0\0'

local function key(letter, name)
  return cx.tag .. letter .. (name or '')
end

-- Redis's own time, in milliseconds. Ids and leases go by this. Expiry goes by `cx.now`, the store's time, which
-- the nodes take from this but for its steps.
local function clock()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- An id is this number, and below it ten bits for its bucket. It follows the clock, so that no id comes
-- again after a failover has lost the last few.
local function last_number()
  cx.last = cx.last or math.max(tonumber(redis.call('HGET', key('state'), 'last')) or 0, clock() * 1024)
  return cx.last
end

local function next_number()
  cx.last = last_number() + 1
  return cx.last
end

local function next_id()
  local number = next_number()
  return struct.pack('>I4I4', math.floor(number / 2 ^ 22), number % 2 ^ 22 * 1024 + cx.bucket)
end

local function number_of(id)
  local high, low = struct.unpack('>I4I4', id)
  return high * 2 ^ 22 + math.floor(low / 1024)
end

-- Makes sure that this bucket's later ids are above one from elsewhere.
local function go_past(id)
  cx.last = math.max(last_number(), number_of(id))
end

-- Strings end to end, each behind its length.
local function fields(...)
  local parts = { ... }
  for index, part in ipairs(parts) do
    parts[index] = struct.pack('>I4', #part) .. part
  end
  return table.concat(parts)
end

local function count(outcome, number)
  cx.counted[outcome] = (cx.counted[outcome] or 0) + (number or 1)
end

-- Tells a node something, or every node if that is `'all'`, as the call ends.
local function hint(node, text)
  local hints = cx.hints[node] or {}
  cx.hints[node] = hints
  hints[#hints + 1] = text
end

-- Has a subject looked at by this time.
local function schedule(subject, due)
  redis.call('ZADD', key('due'), 'LT', due, subject)
  cx.soonest = math.min(cx.soonest, due)
end

-- No script can change two buckets, so what follows from a change is stored with it, for a node to carry over.
local function post(...)
  redis.call('RPUSH', key('outbox'), fields(next_id(), ...))
  cx.has_posted = 1
end

-- A nearly full store drops events as they reach their monitor, or here if this many have yet to.
local STUCK_OUTBOX = 64

-- An event, if some monitor wants its kind.
local function note(device, kind, detail)
  if cx.kinds == '' or not string.find(cx.kinds, kind, 1, true) then
    return
  elseif cx.spare <= 0 and redis.call('LLEN', key('outbox')) >= STUCK_OUTBOX then
    count('events dropped')
  else
    post('event', kind, device, struct.pack('>I6', cx.now), detail or '')
  end
end

-- `living` is the caller's last sight of the leases: an id from that moment, and then each node.
local function is_dead(node, living)
  for at = 9, #living, 8 do
    if string.sub(living, at, at + 7) == node then
      return false
    end
  end
  return node ~= cx.node and number_of(node) < number_of(living)
end
