-- On a full Redis an op that would be applied fails if it makes a key or notes a row,
-- unless it insists. A refusal stands, without the counters that it would have made.
if full then
  if kind == STEP_NOTE and mode == INSIST then
    insists = true
  elseif kind == STEP_NOTE or (changed and not value) then
    grows, mode = true, REQUIRED
  end
  if ending ~= END_NOT then
    if grows and not insists and outcome == APPLIED and ending == END_COMMIT then outcome = FULL end
    grows, insists = false, false
  end
end
