-- A record is a tag, its expiry and a body. record runs a step that moves no
-- counter; reply[from] to reply[to] are the op's readings so far. It returns the
-- outcome that the step calls for, a reading, the new value and its expiry.
function record(kind, value, ttl, reply, from, to)
  local payload
  payload, at = parse('<I4c0', request, at)
  if kind == STEP_DELETE then return APPLIED, nil, false end

  local tag, expires
  if value then
    if #value < RECORD_HEADER_SIZE then return UNREADABLE end
    tag, expires = parse(RECORD_HEADER, value)
    if kind >= STEP_ONCE then
      if tag ~= ONCE then return UNREADABLE end
    elseif tag ~= RECORD and tag ~= TAKEN then
      return UNREADABLE
    end
  end
  if kind >= STEP_DROP then
    -- These act only on the pointer or the intent (intent.go) that starts as payload does.
    if not value or value:sub(RECORD_HEADER_SIZE + 1, RECORD_HEADER_SIZE + #payload) ~= payload then return APPLIED end
    if kind == STEP_DROP then return APPLIED, nil, false end
    local pointer = payload:sub(MEMO_AT + 1, MEMO_AT + POINTER_SIZE)
    return APPLIED, nil, value:sub(1, RECORD_HEADER_SIZE) .. pack('<BI4c0', RECORD, #pointer, pointer)
  end
  local body = value and second < expires and value:sub(RECORD_HEADER_SIZE + 1)

  if kind == STEP_GET then
    return APPLIED, body and pack('<BI4c0', RECORD, #body, body) or nil
  elseif kind == STEP_TAKE then
    if not body or tag == TAKEN then return GONE end
    expires = math.min(expires, second + TAKEN_LIFE)
    return APPLIED, nil, pack(RECORD_HEADER, TAKEN, expires) .. (payload ~= '' and payload or body), expires
  elseif kind == STEP_FIND and (not body or body:sub(MEMO_AT + 1, MEMO_AT + #POINTER_MARK) == POINTER_MARK) then
    return APPLIED
  end

  expires = math.ceil((now + ttl) / 1e6)
  if kind == STEP_PUT then
    return APPLIED, nil, pack(RECORD_HEADER, RECORD, expires) .. payload, expires
  elseif body then
    return REPLAYED, pack('<BI4c0', ONCE, #body, body)
  end
  return APPLIED, nil, pack(RECORD_HEADER, ONCE, expires) .. table.concat(reply, '', from, to) .. payload, expires
end
