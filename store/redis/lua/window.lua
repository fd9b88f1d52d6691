-- A window is a counter's header and no more. Its stored value is its reading,
-- and span is its time to live.
local tag, expires, first
if value and #value == HEADER_SIZE then
  tag, expires, first, w, m = parse(HEADER, value)
end
if value and (tag ~= WINDOW or w > MAX or m >= 1e6) then
  outcome = UNREADABLE
else
  if value and second < expires then
    reading = value
  else
    reading, expires, first, w, m = EMPTY, 0, second, 0, 0
  end

  --include judge
  if w1 == 0 and m1 == 0 then
    changed = false
  elseif w1 then
    if now + span > expires * 1e6 then
      expires = math.ceil((now + span) / 1e6)
      renewed = expires
    end
    changed = pack(HEADER, WINDOW, expires, first, w1, m1)
  end
end
