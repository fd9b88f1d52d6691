-- drain returns a bucket's level and carry after some time, exactly, however
-- large the product of time and rate. The level is negative if it has run dry.
function drain(w, m, carry, elapsed, per)
  -- muldiv returns the quotient and remainder of (x * y + add) / per, for y and
  -- add below per. It takes x digit by digit, in the largest base that is exact.
  local function muldiv(x, y, add)
    local sum, high = x * y + add, 0
    if sum >= 2^52 then
      local base = math.floor(2^51 / per)
      local digit = x % base
      local q, r = muldiv((x - digit) / base, y, 0)
      sum, high = r * base + digit * y + add, q * base
    end
    local rest = sum % per
    return high + (sum - rest) / per, rest
  end

  -- The step has just ended with what drains in a microsecond: units, millionths and parts of per.
  local stepWhole, stepMicro, stepRest = parse('<ddd', request, at - 24)
  local drained, rest = muldiv(elapsed, stepRest, carry)
  local low = elapsed % 1e6
  m = m - drained - low * stepMicro
  local m1 = m % 1e6
  -- These products are inexact only when they are far above any level.
  return w - elapsed * stepWhole - (elapsed - low) / 1e6 * stepMicro + (m - m1) / 1e6, m1, rest
end
