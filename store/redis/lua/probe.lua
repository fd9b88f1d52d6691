-- Runs every command of the other scripts on KEYS[1], a key of its own, so that
-- a right which the user lacks shows now. With ARGV[1], the key stays for a minute.
-- DEL goes first, because a full Redis lets a script that has begun to write go on.
local key = KEYS[1]
for _, command in ipairs({
  {'DEL', key}, {'UNLINK', key}, {'TIME'}, {'EXISTS', key}, {'GET', key}, {'MGET', key},
  {'HGET', key, 'x'}, {'HMGET', key, 'x'}, {'HLEN', key}, {'HEXISTS', key, 'x'}, {'HSCAN', key, '0'}, {'HDEL', key, 'x'},
  {'ZCARD', key}, {'ZSCORE', key, 'x'}, {'ZRANGE', key, '0', '0'}, {'ZREM', key, 'x'}, {'ZPOPMIN', key}, {'ZREMRANGEBYRANK', key, '0', '0'},
  {'HSET', key, 'x', 'x'}, {'DEL', key}, {'ZADD', key, '0', 'x'}, {'DEL', key},
  {'SET', key, 'x', 'EX', '60'}, {'SETRANGE', key, '0', 'x'}, {'RENAME', key, key},
}) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then return {err = reply.err .. ' (' .. command[1] .. ')'} end
end
if not ARGV[1] then redis.call('DEL', key) end
return {}
