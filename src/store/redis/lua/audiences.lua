-- Who shares an address, and its broadcasts that have yet to reach them all.
--
-- A member is a device and when it joined. The device's own bucket has the last word on whether it still is one.

local MEMBERS_PER_STEP = 256
local UNFINISHED_MAX = 10000

-- About what a broadcast adds to each member's mailbox.
local MEMBER_BYTES = 300

function op.join(address, member, sender_key)
  go_past(string.sub(member, 17))
  redis.call('ZADD', key('j', address), 0, member)
  redis.call('SET', key('k', address), sender_key, 'NX')
  return {}
end

function op.part(address, member)
  redis.call('ZREM', key('j', address), member)
  if redis.call('EXISTS', key('j', address)) == 0 then
    redis.call('DEL', key('k', address))
  end
  return {}
end

function op.members(address, most)
  return redis.call('ZRANGE', key('j', address), 0, most - 1)
end

function op.sender_key(address)
  local sender_key = redis.call('GET', key('k', address))
  return sender_key and { sender_key } or 'unknown'
end

-- Returns an id, and what the caller is to do: nothing, `fan out`, or `send` to the one member, who follows.
function op.publish(address, head, payload, only)
  local members, is_topic = redis.call('ZCARD', key('j', address)), string.byte(address) == GCM
  local unfinished = redis.call('LLEN', key('f', address))
  if members == 0 and not is_topic then
    return 'unknown'
  elseif members == 1 and unfinished == 0 and not is_topic then
    return { NO_ID, 'send', redis.call('ZRANGE', key('j', address), 0, 0)[1] }
  elseif cx.room <= (unfinished + 1) * members * MEMBER_BYTES then
    return 'full'
  elseif unfinished >= UNFINISHED_MAX then
    return 'fan-out behind'
  end
  local id = next_id()
  count('accepted')
  if members > 0 then
    redis.call('RPUSH', key('f', address), cmsgpack.pack(id, head, payload, only))
    schedule('f' .. address, cx.now + cx.lease)
  end
  return { id, members > 0 and unfinished == 0 and 'fan out' or '', '' }
end

-- Takes note that the broadcast `done` has got as far as `reached`, or with '' to its end, and returns the
-- next step. If no node asks for one within a lease, the sweep has another node go on.
function op.fan_out(address, done, reached)
  local queue, cursor = key('f', address), key('g', address)
  local first = redis.call('LINDEX', queue, 0)
  if first and cmsgpack.unpack(first) == done then
    if reached == '' then
      redis.call('LPOP', queue)
      redis.call('DEL', cursor)
      first = redis.call('LINDEX', queue, 0)
    else
      redis.call('SET', cursor, '(' .. reached)
    end
  end
  if not first then
    redis.call('ZREM', key('due'), 'f' .. address)
    return {}
  end
  redis.call('ZADD', key('due'), cx.now + cx.lease, 'f' .. address)
  local id, head, payload, only = cmsgpack.unpack(first)
  local expiry, from = struct.unpack('>I6', head), redis.call('GET', cursor) or '-'
  local wanted = (expiry > cx.now or expiry == 0) and MEMBERS_PER_STEP or 0
  local members = redis.call('ZRANGE', key('j', address), from, '+', 'BYLEX', 'LIMIT', 0, wanted)
  return { id, head, payload, only, table.concat(members), members[MEMBERS_PER_STEP] or '' }
end
