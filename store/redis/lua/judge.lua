-- Judges the step's charge on the level w, m, and sets w1, m1 if it is to be
-- charged. room is the highest level at which it fits.
if w < roomWhole or (w == roomWhole and m <= roomMicro) then
  w1 = w + whole
elseif mode ~= OPTIONAL then
  if outcome == APPLIED then outcome = REFUSED end
  if mode == REGARDLESS then w1 = w + whole end
end
if w1 then
  m1 = m + micro
  if m1 >= 1e6 then w1, m1 = w1 + 1, m1 - 1e6 end
  if w1 == w and m1 == m then
    w1 = nil
  elseif w1 < 0 then
    w1, m1 = 0, 0
  elseif w1 >= MAX then
    w1, m1 = MAX, 0
  end
end
