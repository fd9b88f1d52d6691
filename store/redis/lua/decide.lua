-- The decision script. It reads every key once, decides a batch's ops in order,
-- and only then writes. No script here has a #! line, which Redis 6.2 lacks.
--
-- script.go fills in the names in capitals, and the includes that the batch
-- needs. Windows and buckets are included as blocks, because a Lua function
-- call costs about as much as they do.
--
-- Lua's numbers are doubles, so an amount is a pair: whole units, which may be
-- negative, and millionths from 0 to 999,999. Instants are in microseconds,
-- but expiry is in Unix seconds.

--include read

-- The current op's outcome. Of those that its steps call for, the greatest stands.
local outcome

local drain, rolling, slots, record, claim, tallies
--include drain if bucket
--include rolling if rolling
--include slots if slots
--include records if records
--include claims if claims
--include tallies if tallies

--include full if full

-- The reply is the time and then, for each op, its readings and its outcome.
local reply, n = {pack('<d', now), EMPTY, EMPTY}, 1

-- dirty has the new expiry of each changed key, or 0 if it is the same. A step
-- changes values at once; if its op may yet fail, it first adds four fields to undo.
local dirty, undo = {false}, nil

local size = #request
while at <= size do
  local from, undone, notes = n + 1, 0, nil
  local kind, mode, ending, key, row, whole, micro, roomWhole, roomMicro, span
  outcome = APPLIED
  repeat
    kind, mode, ending, key, row, whole, micro, roomWhole, roomMicro, span, at = parse(STEP, request, at)
    local value = values[key]

    -- A step sets what it has of these: its reading; the new value, or false to
    -- delete it; the new expiry; a counter's level w, m and its level w1, m1 after a charge.
    local reading, changed, renewed, w, m, w1, m1
    if kind == STEP_BUCKET then
      --include bucket if bucket
    elseif kind == STEP_WINDOW then
      --include window if window
    elseif kind <= STEP_SLOTS then
      local counter = kind == STEP_SLOTS and slots or rolling
      reading, changed, renewed, w, m, w1, m1 = counter(value, whole, micro, roomWhole, roomMicro, mode, span)
      if not reading then outcome = UNREADABLE end
    elseif kind ~= STEP_NOTE then
      local verdict
      verdict, reading, changed, renewed = (kind >= STEP_CLAIM and claim or record)(kind, value, span, reply, from, n)
      if verdict > outcome then outcome = verdict end
      if verdict ~= APPLIED then mode = ALWAYS end
    end

    --include room if full
    --include note if tallies
    if reading then
      n = n + 1
      reply[n] = reading
    end
    if changed ~= nil then
      if ending ~= END_COMMIT or outcome ~= APPLIED then
        undo = undo or {0, 0, 0, 0, 0, 0, 0, 0}
        undo[undone + 1], undo[undone + 2], undo[undone + 3], undo[undone + 4] = mode, key, value, dirty[key] or false
        undone = undone + 4
      end
      values[key], dirty[key] = changed, renewed or dirty[key] or 0
    end
  until ending ~= END_NOT

  n = n + 1
  if outcome == APPLIED and ending == END_COMMIT then
    reply[n] = APPLIED_BYTE
    if notes then tallies.keep(notes) end
  else
    reply[n] = string.char(outcome)
    -- Only changes in this mode stand.
    local kept = ending == END_COMMIT and (outcome == REFUSED and REGARDLESS or outcome ~= UNREADABLE and ALWAYS)
    for i = undone - 3, 1, -4 do
      if undo[i] ~= kept then
        values[undo[i + 1]], dirty[undo[i + 1]] = undo[i + 2], undo[i + 3]
      end
    end
    if notes and kept then tallies.keep(notes, kept) end
  end
end

--include write

return table.concat(reply, '', 1, n)
