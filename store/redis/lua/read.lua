-- ARGV[1] is a header and then the ops, as packed steps (encode.go). at is how far it has been read.
local pack, parse, call, keys = struct.pack, struct.unpack, redis.call, KEYS
local request = ARGV[1]
local count, simulated, at = parse('<Hd', request)

local time = call('TIME')
local second = time[1] + 0
local now = second * 1e6 + time[2]

-- Under a simulated clock, real expiry comes a day late so that it is never early.
local lag = 0
if simulated > 0 then
  now = simulated
  lag = second - math.floor(now / 1e6) + 86400
  second = math.floor(now / 1e6)
end

-- values has each key's string, or false, as the steps so far have left it.
local values = count > 0 and call('MGET', unpack(keys, 1, count)) or {}

-- MGET gives false for a key of another type too, and SET would destroy that.
local absent
for key = 1, count do
  if not values[key] then
    absent = absent or {}
    absent[#absent + 1] = keys[key]
  end
end
if absent and call('EXISTS', unpack(absent)) > 0 then
  for key = 1, count do
    values[key] = values[key] or (call('EXISTS', keys[key]) > 0 and '?')
  end
end
