-- A claim marks one shard's part of an op that spans shards (span.go), so that
-- copies of the op charge it once. It counts the copies that rely on the part,
-- and the part is given back only by the last of them. claim returns what
-- record does; the value that comes with REPLAYED or GONE is written too.
-- A copy whose charges have another fingerprint cannot rely on the part, and is GONE.
function claim(kind, value, ttl, reply, from, to)
  local fingerprint, tag, expires, copies
  fingerprint, at = parse('<I4c0', request, at)
  if value then
    if #value < CLAIM_HEADER_SIZE then return UNREADABLE end
    tag, expires, copies = parse(CLAIM_HEADER, value)
    if tag ~= CLAIM then return UNREADABLE end
  end
  local body = value and second < expires and value:sub(CLAIM_HEADER_SIZE + 1)

  if kind == STEP_RELEASE then
    if not body then return GONE end
    if copies <= 1 then return APPLIED, nil, false end
    return GONE, nil, pack(CLAIM_HEADER, CLAIM, expires, copies - 1) .. body
  elseif body and body:byte() == RECORD and body:sub(1, #fingerprint) ~= fingerprint then
    return GONE
  elseif body then
    return REPLAYED, pack('<BI4c0', ONCE, #body, body), pack(CLAIM_HEADER, CLAIM, expires, copies + 1) .. body
  end
  expires = math.ceil((now + ttl) / 1e6)
  return APPLIED, nil, pack(CLAIM_HEADER, CLAIM, expires, 1) .. fingerprint .. table.concat(reply, '', from, to), expires
end
