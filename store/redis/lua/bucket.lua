-- A bucket is a header, the instant of its level, and its carry: how much of
-- its next millionth has drained, in parts of per.

-- muldiv returns the exact quotient and remainder of (x * y + add) / per, for
-- y and add below per. When the product outgrows a double, it takes x digit by
-- digit in the largest base that does not.
local function muldiv(x, y, add, per)
  local sum, high = x * y + add, 0
  if sum >= 2^52 then
    local base = math.floor(2^51 / per)
    local digit = x % base
    local q, r = muldiv((x - digit) / base, y, 0, per)
    sum, high = r * base + digit * y + add, q * base
  end
  local rest = sum % per
  return high + (sum - rest) / per, rest
end

-- drain returns a level and carry after some time. In each microsecond the
-- bucket loses stepWhole units, stepMicro millionths, and stepRest parts of per.
local function drain(w, m, carry, elapsed, per, stepWhole, stepMicro, stepRest)
  if elapsed <= 0 then return w, m, carry end
  local drained, rest = muldiv(elapsed, stepRest, carry, per)
  local low = elapsed % 1e6
  m = m - drained - low * stepMicro
  local m1 = m % 1e6
  -- These products are inexact only when they are far above any level.
  w = w - elapsed * stepWhole - (elapsed - low) / 1e6 * stepMicro + (m - m1) / 1e6
  if w < 0 or (w == 0 and m1 == 0) then return 0, 0, 0 end
  return w, m1, rest
end

function bucket(value, whole, micro, roomWhole, roomMicro, mode, idle)
  local per, stepWhole, stepMicro, stepRest, pace
  per, stepWhole, stepMicro, stepRest, pace, at = parse('<ddddd', request, at)

  local reading, tag, expires, first, w, m, since, carry = EMPTY, BUCKET, 0, second, 0, 0, now, 0
  if value then
    if #value ~= BUCKET_SIZE then return end
    tag, expires, first, w, m, since, carry = parse(BUCKET_VALUE, value)
    if tag ~= BUCKET or w > MAX or m >= 1e6 or since > 2^52 or carry >= per then return end
    if second < expires then
      w, m, carry = drain(w, m, carry, now - since, per, stepWhole, stepMicro, stepRest)
    else
      w, m, carry, since = 0, 0, 0, now
    end
    if w == 0 and m == 0 then
      first = second
    else
      reading = pack('<BI6I3I7', BUCKET, w, m, carry)
    end
  end

  -- A charge that is given back has been draining since the bucket would
  -- otherwise have been idle. Giving that part back too would admit too much.
  if idle > 0 then
    whole, micro = drain(-whole - 1, 1e6 - micro, 0, now - idle, per, stepWhole, stepMicro, stepRest)
    whole, micro = -whole - 1, 1e6 - micro
  end

  local fits, w1, m1 = judge(w, m, whole, micro, roomWhole, roomMicro, mode)
  if not w1 then return reading, fits end
  if w1 == 0 and m1 == 0 then return reading, fits, false, nil, w, m, 0, 0 end

  if since < now then since = now end
  local life = (w1 + m1 / 1e6) * pace
  local empty = since / 1e6 + (life < MAX_LIFE and life or MAX_LIFE)
  empty = empty - empty % 1 + 2
  return reading, fits, pack(BUCKET_VALUE, BUCKET, empty, first, w1, m1, since, carry), empty ~= expires and empty, w, m, w1, m1
end
