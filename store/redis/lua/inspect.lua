-- Returns the marker, the last of KEYS, which is set to ARGV[1] if it is gone and
-- lives longer if ARGV[2] is 1. If ARGV[3] is 1, three fields of INFO follow.
local key = KEYS[#KEYS]
local marker = redis.call('GET', key)
if not marker or ARGV[2] == '1' then
  marker = marker or ARGV[1]
  -- A full Redis lets a script that has begun to write go on.
  redis.call('DEL', key)
  redis.call('SET', key, marker, 'EX', MARKER_LIFE)
end

local function field(section, name)
  local info = ARGV[3] == '1' and redis.pcall('INFO', section)
  return type(info) == 'string' and info:match('\n' .. name .. ':(%S+)') or ''
end
return {marker, field('server', 'run_id'), field('stats', 'evicted_keys'), field('memory', 'maxmemory_policy')}
