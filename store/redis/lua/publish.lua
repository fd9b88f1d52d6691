-- A table is five keys:
local values = KEYS[1]  -- a hash of the entries
local log = KEYS[2]     -- each key, scored by the number of its last change
local removed = KEYS[3] -- the same, for the keys that have been removed
local stamps = KEYS[4]  -- a random stamp for each of the last writes, scored by its last change
local floor = KEYS[5]   -- the last removal that has been forgotten
-- ARGV is this write's stamp, then keys and values.

-- A key of the wrong type fails here, before anything is written.
redis.call('HLEN', values)
redis.call('ZCARD', log)
redis.call('ZCARD', removed)
local start = tonumber(redis.call('ZRANGE', stamps, -1, -1, 'WITHSCORES')[2] or 0)

local head = start
for i = 2, #ARGV, 2 do
  local key, value = ARGV[i], ARGV[i + 1]
  if (redis.call('HGET', values, key) or '') ~= value then
    head = head + 1
    redis.call('ZADD', log, head, key)
    if value == '' then
      redis.call('ZADD', removed, head, key)
      redis.call('HDEL', values, key)
    else
      redis.call('ZREM', removed, key)
      redis.call('HSET', values, key, value)
    end
  end
end
if head == start then
  redis.call('ZREM', stamps, '') -- changes nothing, and fails on a replica
  return {}
end

redis.call('ZADD', stamps, head, ARGV[1])
redis.call('ZREMRANGEBYRANK', stamps, 0, -TABLE_HISTORY - 1)

local excess = redis.call('ZCARD', removed) - TABLE_HISTORY
if excess > 0 then
  local old = redis.call('ZPOPMIN', removed, string.format('%d', excess))
  for i = 1, #old, 2 do redis.call('ZREM', log, old[i]) end
  redis.call('SET', floor, old[#old])
end
return {}
