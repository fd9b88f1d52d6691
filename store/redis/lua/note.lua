-- A step with a row notes its move there, or for STEP_NOTE the two amounts that it carries.
if row > 0 then
  local note
  if kind == STEP_NOTE then
    note = {mode, row, whole, micro, roomWhole, roomMicro}
  else
    local withinWhole, withinMicro
    withinWhole, withinMicro, at = parse('<dd', request, at)
    note = w1 and {mode, row, tallies.split(w, m, w1, m1, withinWhole, withinMicro)}
  end
  if note then
    if not tallies.rows[row] then outcome = UNREADABLE end
    if notes then notes[#notes + 1] = note else notes = {note} end
  end
end
