-- A Redis that is full, read-only or cannot save refuses a script's first write,
-- and then nothing has changed. So the first is always one that a full Redis refuses.
local write, said, lastExpiry, lastText = redis.pcall, nil, nil, nil
for key = 1, count do
  local expires, value = dirty[key], values[key]
  if expires then
    if expires == 0 and value and #value <= BUCKET_SIZE then
      -- A value this short never changes its length, and overwriting is cheaper than SET.
      said = write('SETRANGE', keys[key], '0', value)
    elseif not value then
      if write ~= call then
        --include knock
      end
      call('DEL', keys[key])
    elseif expires == 0 then
      said = write('SET', keys[key], value, 'KEEPTTL')
    else
      if expires ~= lastExpiry then
        lastExpiry, lastText = expires, string.format('%d', expires + lag)
      end
      said = write('SET', keys[key], value, 'EXAT', lastText)
    end
    if write ~= call then
      --include refused
      write = call
    end
  end
end
-- A batch that only reads must not be answered by a demoted primary either.
if write ~= call then
  --include knock
end
if tallies then tallies.write() end
