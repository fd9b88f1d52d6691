-- A rolling counter is a header with the total, then its parts, soonest first:
-- when each leaves, in Unix milliseconds of the callers' clocks, and how much.
-- Only the parts at either end are parsed.

local function normal(w, m)
  local rest = m % 1e6
  return w + (m - rest) / 1e6, rest
end

-- roll adds a signed amount to the part that leaves at the given time. It
-- returns the parts, and by how much they really moved.
local function roll(parts, leaves, whole, micro)
  local before, after, w, m = #parts, #parts, 0, 0
  while before > 0 do
    local t, partWhole, partMicro = parse(PART, parts, before - PART_SIZE + 1)
    if t < leaves then break end
    before = before - PART_SIZE
    if t == leaves then
      w, m = partWhole, partMicro
      break
    end
    after = before
  end
  local w1, m1 = normal(w + whole, m + micro)
  if w1 < 0 then w1, m1 = 0, 0 end
  local part = (w1 > 0 or m1 > 0) and pack(PART, leaves, w1, m1) or ''
  return parts:sub(1, before) .. part .. parts:sub(after + 1), w1 - w, m1 - m
end

-- rolling returns a step's results (decide.lua), or nothing if the value is
-- unreadable. leaves is 0 for an amount whose time has passed.
function rolling(value, whole, micro, roomWhole, roomMicro, mode, leaves)
  local caller
  caller, at = parse('<d', request, at)

  local tag, expires, first, w, m, parts = ROLLING, 0, second, 0, 0, ''
  if value then
    if #value <= HEADER_SIZE or (#value - HEADER_SIZE) % PART_SIZE ~= 0 then return end
    tag, expires, first, w, m = parse(HEADER, value)
    if tag ~= ROLLING or w > MAX or m >= 1e6 then return end
    if second < expires then
      local from = HEADER_SIZE + 1
      while from <= #value do
        local t, partWhole, partMicro = parse(PART, value, from)
        if t * 1000 > caller then break end
        w, m = normal(w - partWhole, m - partMicro)
        from = from + PART_SIZE
      end
      parts = value:sub(from)
      if w < 0 or (parts == '') ~= (w == 0 and m == 0) then return end
    else
      expires, w, m = 0, 0, 0
    end
  end

  local reading = EMPTY
  if parts == '' then
    first = second
  else
    reading = pack('<BI6I3I7I4c0', ROLLING, w, m, caller, #parts, parts)
  end

  local w1, m1
  --include judge
  if not w1 then return reading end
  if leaves == 0 then return reading, nil, nil, 0, 0, whole, micro end

  parts, whole, micro = roll(parts, leaves, w1 - w, m1 - m)
  w1, m1 = normal(w + whole, m + micro)
  if parts == '' then return reading, false, nil, w, m, 0, 0 end

  -- The second to spare is for callers whose clocks are behind this one's.
  local renewed = math.ceil((now + (leaves * 1000 - caller)) / 1e6) + 1
  renewed = renewed > expires and renewed
  return reading, pack(HEADER, ROLLING, renewed or expires, first, w1, m1) .. parts, renewed, w, m, w1, m1
end
