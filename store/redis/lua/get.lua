#!lua flags=allow-oom
-- Returns a string, or with ARGV[1] a field of a hash, from a primary only.
if ARGV[1] then return {redis.call('HGET', KEYS[1], ARGV[1]) or ''} end
return {redis.call('GET', KEYS[1]) or ''}
