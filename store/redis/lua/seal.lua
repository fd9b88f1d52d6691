-- Seals the open backlog, KEYS[1], as KEYS[2] unless that still waits for its
-- acknowledgement. Returns the sealed batch's ID and the page at the cursor ARGV[1].
redis.call('HDEL', KEYS[2], '') -- changes nothing, and fails on a replica
if ARGV[1] == '0' and redis.call('EXISTS', KEYS[2]) == 0 and redis.call('HEXISTS', KEYS[1], 'id') == 1 then
  redis.call('RENAME', KEYS[1], KEYS[2])
end
local id = redis.call('HGET', KEYS[2], 'id')
if not id then return {} end

local page = redis.call('HSCAN', KEYS[2], ARGV[1], 'COUNT', 256)
return {id, page[1], unpack(page[2])}
