-- Returns a page of the table whose keys publish.lua describes. It writes
-- nothing, but must not run on a replica, which may be cut off for good.
--
-- ARGV is the cursor: the last change read; the head when the copy began, for
-- it needs no removal from before then; and the newest stamp that it has seen.
-- Change numbers come round again after a flush or a failover. Stamps do not.
local values, log, stamps, floor = KEYS[1], KEYS[2], KEYS[4], KEYS[5]
local seq, base, stamp = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[3]

redis.call('ZREM', stamps, '') -- changes nothing, and fails on a replica
local newest = redis.call('ZRANGE', stamps, -1, -1, 'WITHSCORES')
local head = tonumber(newest[2] or 0)
local restart = stamp == ''
  or (stamp ~= '-' and not redis.call('ZSCORE', stamps, stamp))
  or math.max(seq, base) < tonumber(redis.call('GET', floor) or 0)
if restart then seq, base = 0, head end

local page, bytes = {'', '', ''}, 0
local changes = redis.call('ZRANGE', log, string.format('(%d', seq), '+inf', 'BYSCORE', 'LIMIT', 0, 128, 'WITHSCORES')
for i = 1, #changes, 2 do
  local key = changes[i]
  local value = redis.call('HGET', values, key) or ''
  seq = tonumber(changes[i + 1])
  if value ~= '' or seq > base then
    page[#page + 1] = key
    page[#page + 1] = value
  end
  bytes = bytes + #value
  if bytes > 2^18 then break end
end
if #changes == 0 then seq = head end

page[1] = string.format('%d %d %s', seq, base, newest[1] or '-')
page[2] = restart and 'restart' or ''
page[3] = seq < head and 'more' or ''
return page
