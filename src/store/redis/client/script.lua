#!lua flags=allow-oom
-- Applies a list of changes, each atomically and only if its guards hold. It knows nothing of mail: the rules run on
-- the nodes. It has allow-oom since a full Redis must still take acks, so the nodes refuse what would add to it.
--
-- KEYS: for each change, each guard's key and then each command's. On a cluster one more follows, which is never used.
-- ARGV: for each change,
--   * the number of its guards, and the number of its commands;
--   * for each guard, the first eight bytes that its value must have ('' if the key must not exist), and then its new
--     value ('' to leave it unchanged);
--   * for each command, its name, the number of its arguments, and the arguments.
--
-- Returns for each change: nil if a guard has failed, or else its commands' results, or 1 if it has no commands.

local call, KEYS, ARGV = redis.call, KEYS, ARGV

local function run(name, key, ...)
  if name == 'HINT' then
    -- Publishes a message after its sequence number, which is counted in a field of the hash. With no field it is 0.
    local field, channel, text = ...
    local number = field == '' and 0 or call('HINCRBY', key, field, '1')
    return call('SPUBLISH', channel, struct.pack('>I8', number) .. text)
  elseif name == 'ENQUEUE' then
    -- Appends to a stream with the given time as its id, or with the last entry's time if that is later.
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
    -- Adds to a reference count, and deletes the whole hash once the count is zero or less.
    return call('HINCRBY', key, ...) <= 0 and call('DEL', key)
  elseif name == 'COUNT' then
    -- Adds to a count, and deletes only its field once the count is zero.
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
