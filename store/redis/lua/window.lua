-- A window is a counter's header and no more. Its stored value is its reading.
function window(value, whole, micro, roomWhole, roomMicro, mode, ttl)
  local reading, tag, expires, first, w, m = EMPTY, WINDOW, 0, second, 0, 0
  if value then
    if #value ~= HEADER_SIZE then return end
    tag, expires, first, w, m = parse(HEADER, value)
    if tag ~= WINDOW or w > MAX or m >= 1e6 then return end
    if second < expires then
      reading = value
    else
      expires, first, w, m = 0, second, 0, 0
    end
  end

  local fits, w1, m1 = judge(w, m, whole, micro, roomWhole, roomMicro, mode)
  if not w1 then return reading, fits end
  if w1 == 0 and m1 == 0 then return reading, fits, false, nil, w, m, 0, 0 end

  local renewed = now + ttl > expires * 1e6 and math.ceil((now + ttl) / 1e6)
  return reading, fits, pack(HEADER, WINDOW, renewed or expires, first, w1, m1), renewed, w, m, w1, m1
end
