-- Returns a string, or with ARGV[1] an entry of a table whose values and stamps are KEYS.
if not ARGV[1] then return {redis.call('GET', KEYS[1]) or ''} end
redis.call('ZREM', KEYS[2], '') -- changes nothing, and fails on a replica
return {redis.call('HGET', KEYS[1], ARGV[1]) or ''}
