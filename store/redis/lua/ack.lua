#!lua flags=allow-oom
-- Drops the sealed batch, KEYS[1], if its ID is ARGV[1].
if redis.call('HGET', KEYS[1], 'id') == ARGV[1] then
  redis.call('UNLINK', KEYS[1])
end
return {}
