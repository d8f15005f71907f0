-- The function itself: it runs a batch of operations, and sends their hints.

-- The first key is the hash tag. The arguments are the call's context, the prefix of channels, the kinds of
-- event that are watched, and then each operation: its name, the number of its arguments, and those.
local function run(keys, args)
  cx = {
    tag = keys[1], channel = args[2], kinds = args[3],
    hints = {}, told = {}, counted = {}, soonest = NEVER, has_posted = 0,
  }
  cx.node, cx.store, cx.bucket, cx.now, cx.room, cx.spare, cx.absence, cx.cutoff, cx.grace_ends, cx.first_check_in,
    cx.between_check_ins, cx.burst, cx.retries, cx.lease, cx.subscription_messages, cx.device_messages,
    cx.device_subscriptions, cx.upstream_messages, cx.backlog_bytes = struct.unpack('>c8c8ddddddddddddddddd', args[1])

  -- An emptied bucket would call every subscription unknown, and a write to it would be in a backup's way.
  local is_intact = redis.call('GET', key('store')) == cx.store
  local results, at = {}, 4
  while args[at] do
    local last, operation = at + 1 + args[at + 1], identity[args[at]] or is_intact and op[args[at]]
    results[#results + 1] = operation and operation(unpack(args, at + 2, last)) or 'lost'
    at = last + 1
  end

  if cx.last then
    redis.call('HSET', key('state'), 'last', cx.last)
  end
  -- Hints are numbered for each bucket and node, so that a node can tell when it has missed one.
  for node, hints in pairs(cx.hints) do
    if node ~= cx.node then
      local number = node == 'all' and 0 or redis.call('HINCRBY', key('state'), node, 1)
      redis.call('PUBLISH', cx.channel .. node, struct.pack('>BI8', cx.bucket, number) .. table.concat(hints))
    end
  end
  local counted = {}
  for outcome, number in pairs(cx.counted) do
    counted[#counted + 1] = { outcome, number }
  end
  local reply = { results, table.concat(cx.hints[cx.node] or {}), counted, cx.soonest, cx.has_posted }
  cx = nil
  return reply
end

-- A full Redis must still take acks, so the operations themselves refuse what would add to it.
redis.register_function({ function_name = 'NAME', callback = run, flags = { 'allow-oom' } })
