#!lua flags=allow-oom
-- Makes changes, each at once and only if its guards hold. It knows nothing of mail: the rules run on the nodes.
-- A full Redis must still take acks, so it is the nodes that refuse what would add to it.
--
-- KEYS: for each change, each guard's key and then each command's. On a cluster one more follows, which is never used.
-- ARGV: for each change, the numbers of its guards and of its commands. Then for each guard, the first eight bytes that
-- its key must have, or nothing if there must be no such key; and that key's new value, or nothing. Then for each
-- command its name, the number of its arguments, and those.
--
-- It returns, for each change, nil if a guard has failed, or else the results of its commands, or 1 if it has none.

local call, KEYS, ARGV = redis.call, KEYS, ARGV

local function run(name, key, ...)
  if name == 'HINT' then
    -- Publishes a text behind its number, which counts up in a field of the hash. With no field that is 0.
    local field, channel, text = ...
    local number = field == '' and 0 or call('HINCRBY', key, field, '1')
    return call('SPUBLISH', channel, struct.pack('>I8', number) .. text)
  elseif name == 'ENQUEUE' then
    -- Adds to a stream at the given time, or at that of its last entry if that is later.
    local time, field, value = ...
    local id = redis.pcall('XADD', key, time .. '-*', field, value)
    if type(id) == 'string' then
      return id
    end
    local info = call('XINFO', 'STREAM', key)
    for at = 1, #info, 2 do
      time = info[at] == 'last-generated-id' and info[at + 1]:match('%d+') or time
    end
    return call('XADD', key, time .. '-*', field, value)
  elseif name == 'REFER' then
    -- Changes a count, as of references, and deletes the hash once that is zero.
    return call('HINCRBY', key, ...) <= 0 and call('DEL', key)
  elseif name == 'COUNT' then
    -- Changes a count, and deletes its field once that is zero.
    return call('HINCRBY', key, ...) == 0 and call('HDEL', key, (...))
  end
  return call(name, key, ...)
end

local outcomes, count, key, at = {}, 0, 0, 1
while ARGV[at] do
  local guards, commands, holds = tonumber(ARGV[at]), tonumber(ARGV[at + 1]), true
  for guard = 1, guards do
    holds = holds and call('GETRANGE', KEYS[key + guard], '0', '7') == ARGV[at + 2 * guard]
  end
  for guard = 1, holds and guards or 0 do
    if ARGV[at + 2 * guard + 1] ~= '' then
      call('SET', KEYS[key + guard], ARGV[at + 2 * guard + 1])
    end
  end
  key, at = key + guards, at + 2 + 2 * guards

  local results = holds and (commands > 0 and {} or 1)
  for command = 1, commands do
    local last = at + 1 + ARGV[at + 1]
    if holds then
      results[command] = run(ARGV[at], KEYS[key + command], unpack(ARGV, at + 2, last))
    end
    at = last + 1
  end
  key, count = key + commands, count + 1
  outcomes[count] = results
end
return outcomes
