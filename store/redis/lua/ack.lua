-- Drops the sealed batch, KEYS[1], if its ID is ARGV[1].
redis.call('HDEL', KEYS[1], '') -- changes nothing, and fails on a replica
if redis.call('HGET', KEYS[1], 'id') == ARGV[1] then
  redis.call('UNLINK', KEYS[1])
end
return {}
