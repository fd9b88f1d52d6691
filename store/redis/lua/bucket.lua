-- A bucket is a header, the instant of its level, and its carry: how much of
-- its next millionth has drained, in parts of per. Its stored value is its
-- reading, unless that may be kept for a repeat.
local per, rate, tag, expires, first, since, carry
per, rate = parse('<dd', request, at)
at = at + BUCKET_TERMS_SIZE

if value and #value == BUCKET_SIZE then
  tag, expires, first, w, m, since, carry = parse(BUCKET_VALUE, value)
end
if value and (tag ~= BUCKET or w > MAX or m >= 1e6 or since > 2^52 or carry >= per) then
  outcome = UNREADABLE
else
  if not value or second >= expires then
    expires, w, since = 0, -1, now
  elseif since < now then
    local parts = (now - since) * rate + carry
    if parts < 2^52 then
      carry = parts % per
      local left = m - (parts - carry) / per
      m = left % 1e6
      w = w + (left - m) / 1e6
    else
      w, m, carry = drain(w, m, carry, now - since, per)
    end
    since = now
  elseif since > now then
    -- The clock has stepped back. The bucket drains from here on, whatever becomes of this op.
    since = now
    value = pack(BUCKET_VALUE, BUCKET, expires, first, w, m, since, carry)
    values[key], dirty[key] = value, dirty[key] or 0
  end
  if w < 0 or (w == 0 and m == 0) then
    reading, first, w, m, carry = EMPTY, second, 0, 0, 0
  elseif record or claim then
    reading = pack('<BI6I3I7', LEVEL, w, m, carry)
  else
    reading = value
  end

  -- A charge that is given back has been draining since span, when the bucket
  -- would otherwise have been idle. Giving that back too would admit too much.
  if span > 0 and span < now then
    whole, micro = drain(-whole - 1, 1e6 - micro, 0, now - span, per)
    if whole < 0 then whole, micro = 0, 0 else whole, micro = -whole - 1, 1e6 - micro end
  end

  --include judge
  if w1 == 0 and m1 == 0 then
    changed = false
  elseif w1 then
    -- The expiry has time to spare, so that most charges need not move it.
    local life = (w1 + m1 / 1e6) * (per / rate)
    if life > MAX_LIFE then life = MAX_LIFE end
    local empty, spare = since / 1e6 + life + 1, life / 4 + 4
    if expires < empty or expires > empty + 2 * spare then
      expires = math.floor(empty + spare)
      renewed = expires
    end
    changed = pack(BUCKET_VALUE, BUCKET, expires, first, w1, m1, since, carry)
  end
end
