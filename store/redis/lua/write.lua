local lastExpiry, lastText
for key = 1, count do
  local expires, value = dirty[key], values[key]
  if expires == 0 and value and #value <= BUCKET_SIZE then
    -- A value this short never changes its length, and overwriting is cheaper than SET.
    call('SETRANGE', keys[key], '0', value)
  elseif not expires then
    -- It is unchanged.
  elseif not value then
    call('DEL', keys[key])
  elseif expires == 0 then
    call('SET', keys[key], value, 'KEEPTTL')
  else
    if expires ~= lastExpiry then
      lastExpiry, lastText = expires, string.format('%d', expires + lag)
    end
    call('SET', keys[key], value, 'EXAT', lastText)
  end
end
if tallies then tallies.write() end
