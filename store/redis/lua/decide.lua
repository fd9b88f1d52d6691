-- The reply is the time and then, for each op, its readings and its outcome.
local reply, n = {pack('<d', now), EMPTY, EMPTY, EMPTY}, 1

-- staged has the current op's changes, five fields each, until its outcome is
-- known. dirty has the new expiry of each changed key, or 0 if it is the same.
local staged, dirty = {0, 0, 0, 0, 0}, {false}

while at <= #request do
  local from, outcome, size = n + 1, APPLIED, 0
  repeat
    local kind, mode, ending, key, row, whole, micro, roomWhole, roomMicro, span
    kind, mode, ending, key, row, whole, micro, roomWhole, roomMicro, span, at = parse(STEP, request, at)
    local verdict, reading, value, expires, note

    if kind <= STEP_SLOTS then
      local counter = kind == STEP_WINDOW and window or kind == STEP_BUCKET and bucket or kind == STEP_ROLLING and rolling or slots
      local fits, w, m, w1, m1
      reading, fits, value, expires, w, m, w1, m1 = counter(values[key], whole, micro, roomWhole, roomMicro, mode, span)
      verdict = not reading and UNREADABLE or (fits or mode == OPTIONAL) and APPLIED or REFUSED
      if row > 0 then
        local withinWhole, withinMicro
        withinWhole, withinMicro, at = parse('<dd', request, at)
        note = w and tallies.split(row, w, m, w1, m1, withinWhole, withinMicro)
      end
    elseif kind == STEP_NOTE then
      verdict, note = APPLIED, {row, whole, micro, roomWhole, roomMicro}
    else
      verdict, reading, value, expires = (kind >= STEP_CLAIM and claim or record)(kind, values[key], span, reply, from, n)
      if value and verdict ~= APPLIED then mode = ALWAYS end
    end

    if note and not tallies.rows[row] then verdict = UNREADABLE end
    if verdict > outcome then outcome = verdict end
    if reading then
      n = n + 1
      reply[n] = reading
    end
    if value ~= nil or note then
      staged[size + 1], staged[size + 2], staged[size + 3], staged[size + 4], staged[size + 5] = mode, key, value, expires, note
      size = size + 5
    end
    if ending == END_DRY then size = 0 end
  until ending ~= END_NOT

  for i = 1, size, 5 do
    local mode = staged[i]
    if outcome == APPLIED or (outcome == REFUSED and mode == REGARDLESS) or (outcome ~= UNREADABLE and mode == ALWAYS) then
      local key, value, note = staged[i + 1], staged[i + 2], staged[i + 4]
      if value ~= nil then
        values[key], dirty[key] = value, staged[i + 3] or dirty[key] or 0
      end
      if note then tallies.note(note) end
    end
  end
  n = n + 1
  reply[n] = outcome == APPLIED and APPLIED_BYTE or string.char(outcome)
end

local lastExpiry, lastText
for key = 1, count do
  local expires = dirty[key]
  if not expires then
    -- It is unchanged.
  elseif not values[key] then
    call('DEL', KEYS[key])
  elseif expires == 0 then
    call('SET', KEYS[key], values[key], 'KEEPTTL')
  else
    if expires ~= lastExpiry then
      lastExpiry, lastText = expires, string.format('%d', expires + lag)
    end
    call('SET', KEYS[key], values[key], 'EXAT', lastText)
  end
end
if tallies then tallies.write() end

return table.concat(reply, '', 1, n)
