-- Slots are a header with their number, then their leases, soonest first: when
-- each ends, and a hash of its holder.

-- ended returns how many bytes of leases end at or before t.
local function ended(leases, t)
  local low, high = 0, #leases / LEASE_SIZE
  while low < high do
    local middle = math.floor((low + high) / 2)
    if parse('<I7', leases, middle * LEASE_SIZE + 1) <= t then low = middle + 1 else high = middle end
  end
  return low * LEASE_SIZE
end

local function without(leases, holder)
  local from, to = leases:find(holder, 1, true)
  while to and to % LEASE_SIZE ~= 0 do
    from, to = leases:find(holder, from + 1, true)
  end
  return to and leases:sub(1, to - LEASE_SIZE) .. leases:sub(to + 1) or leases
end

-- slots returns a step's results (decide.lua), or nothing if the value is unreadable.
function slots(value, whole, micro, roomWhole, roomMicro, mode, ttl)
  local holder = request:sub(at, at + HOLDER_SIZE - 1)
  at = at + HOLDER_SIZE

  local tag, expires, first, held, leases = SLOTS, 0, second, 0, ''
  if value then
    if #value <= HEADER_SIZE then return end
    tag, expires, first, held = parse(HEADER, value)
    if tag ~= SLOTS or #value ~= HEADER_SIZE + held * LEASE_SIZE then return end
    leases = value:sub(HEADER_SIZE + 1)
    leases = leases:sub(ended(leases, now) + 1)
    held = #leases / LEASE_SIZE
  end

  local others = without(leases, holder)
  local renews = #others < #leases and 1 or 0

  local reading = EMPTY
  if held == 0 then
    first = second
  elseif roomWhole < 0 then
    reading = pack('<BBI4I4I7', SLOTS, renews, held, 0, 0)
  else
    local ending = math.max(held - roomWhole, 1)
    reading = pack('<BBI4I4I7', SLOTS, renews, held, ending, parse('<I7', leases, (ending - 1) * LEASE_SIZE + 1) - now)
  end

  local w, m, w1, m1 = held, 0, nil, nil
  --include judge
  if not w1 then return reading end

  local renewed
  leases = others
  if whole >= 0 and ttl > 0 then
    local split = ended(leases, now + ttl)
    leases = leases:sub(1, split) .. pack('<I7', now + ttl) .. holder .. leases:sub(split + 1)
    renewed = now + ttl > expires * 1e6 and math.ceil((now + ttl) / 1e6)
  end
  local after = #leases / LEASE_SIZE
  return reading, after > 0 and pack(HEADER, SLOTS, renewed or expires, first, after, 0) .. leases, renewed, held, 0, after, 0
end
