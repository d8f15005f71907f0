-- Which store a bucket belongs to. `identity.rs` tells how these are used.

-- Operations that are carried out whatever the bucket holds.
local identity = {}

-- Returns the store's id or '', 1 if other buckets may have yet to get that id, 1 if a loss is noted, and the
-- format or 0.
function identity.identify()
  local id, format = redis.call('GET', key('store')) or '', tonumber(redis.call('GET', key('format'))) or 0
  return { id, redis.call('EXISTS', key('founding')), redis.call('EXISTS', key('lost')), format }
end

function identity.note_loss()
  if redis.call('EXISTS', key('store')) == 0 then
    redis.call('SET', key('lost'), 1)
  end
  return {}
end

-- For the first bucket, unless another node has changed it since it had the `old` id.
function identity.begin_founding(old, new)
  if (redis.call('GET', key('store')) or '') == old then
    redis.call('MSET', key('store'), new, key('founding'), 1)
    redis.call('DEL', key('lost'))
  end
  return {}
end

function identity.mark(id)
  redis.call('SET', key('store'), id)
  return {}
end

function identity.end_founding(id)
  if redis.call('GET', key('store')) == id then
    redis.call('DEL', key('founding'))
  end
  return {}
end
