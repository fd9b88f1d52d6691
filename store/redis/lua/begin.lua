#!lua
-- The decision script is this file, the parts that a batch needs, and
-- decide.lua. Names in capitals are constants that script.go fills in.
--
-- ARGV[1] holds the batch's ops as packed steps (encode.go). The script reads
-- every key once, decides the ops in order, and only then writes. The line
-- above makes a full or read-only Redis refuse it before it starts.
--
-- Lua's numbers are doubles, so an amount is a pair: whole units, which may be
-- negative, and millionths from 0 to 999,999. Instants are in microseconds,
-- but expiry is in Unix seconds.

local pack, parse, call = struct.pack, struct.unpack, redis.call
local request = ARGV[1]
local count, simulated, at = parse('<Hd', request)

local time = call('TIME')
local now = time[1] * 1e6 + time[2]
local second = time[1] + 0

-- Under a simulated clock, real expiry comes a day late so that it is never early.
local lag = 0
if simulated > 0 then
  now = simulated
  lag = second - math.floor(now / 1e6) + 86400
  second = math.floor(now / 1e6)
end

-- values has each key's string, or false, as the ops so far have left it.
local values = count > 0 and call('MGET', unpack(KEYS, 1, count)) or {}

-- MGET gives false for a key of another type too, and SET would destroy that.
local absent
for key = 1, count do
  if not values[key] then
    absent = absent or {}
    absent[#absent + 1] = KEYS[key]
  end
end
if absent and call('EXISTS', unpack(absent)) > 0 then
  for key = 1, count do
    values[key] = values[key] or (call('EXISTS', KEYS[key]) > 0 and '?')
  end
end

-- judge returns whether a charge fits on the level w, m and then, if it is to
-- be charged, the level after it. room is the highest level at which it fits.
local function judge(w, m, whole, micro, roomWhole, roomMicro, mode)
  local fits = w < roomWhole or (w == roomWhole and m <= roomMicro)
  if not (fits or mode == REGARDLESS) or (whole == 0 and micro == 0) then
    return fits
  end
  w, m = w + whole, m + micro
  if m >= 1e6 then w, m = w + 1, m - 1e6 end
  if w < 0 then return fits, 0, 0 end
  if w >= MAX then return fits, MAX, 0 end
  return fits, w, m
end

-- Each kind of counter is a function of the stored value and the step. It
-- returns nothing if the value is unreadable, and else:
--   the reading for the reply, and whether the charge fits;
--   the new value (false to delete it), or nil if there is no change;
--   the new expiry, if that has moved;
--   the levels before and after.
local window, bucket, rolling, slots

-- These are set by the parts for records and tallies.
local record, claim, tallies
