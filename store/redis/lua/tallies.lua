-- The backlog is a hash, the last of KEYS. ARGV[2] is the ID that it gets if it
-- is new, and the rest of ARGV are the fields of the rows that this batch uses.
do
  local backlog = keys[count + 1]
  local stored = redis.pcall('HMGET', backlog, 'id', unpack(ARGV, 3))

  -- rows has each readable row: within and past as pairs, and whether they moved.
  local rows = {}
  for row = 1, stored.err and 0 or #ARGV - 2 do
    local value = stored[row + 1]
    if not value then
      rows[row] = {0, 0, 0, 0, false}
    elseif #value == ROW_SIZE and value:byte() == ROW then
      local _, w, m, pastWhole, pastMicro = parse(ROW_VALUE, value)
      rows[row] = {w, m, pastWhole, pastMicro, false}
    end
  end

  local function add(sums, i, w, m)
    if w == 0 and m == 0 then return end
    m = m + sums[i + 1]
    local rest = m % 1e6
    w = w + sums[i] + (m - rest) / 1e6
    if w >= MAX then w, rest = MAX, 0 elseif w < -MAX then w, rest = -MAX, 0 end
    sums[i], sums[i + 1], sums[5] = w, rest, true
  end

  local function least(w, m, w1, m1)
    if w < w1 or (w == w1 and m < m1) then return w, m end
    return w1, m1
  end

  tallies = {rows = rows}

  -- split divides a move into the parts at or below within, and past it.
  function tallies.split(w, m, w1, m1, withinWhole, withinMicro)
    local fromWhole, fromMicro = least(w, m, withinWhole, withinMicro)
    local toWhole, toMicro = least(w1, m1, withinWhole, withinMicro)
    local whole, micro = toWhole - fromWhole, toMicro - fromMicro
    return whole, micro, w1 - w - whole, m1 - m - micro
  end

  -- keep adds an op's notes (note.lua) to the rows: all, or those of one mode.
  function tallies.keep(notes, only)
    for i = 1, #notes do
      local mode, row, w, m, pastWhole, pastMicro = unpack(notes[i])
      if not only or mode == only then
        add(rows[row], 1, w, m)
        add(rows[row], 3, pastWhole, pastMicro)
      end
    end
  end

  function tallies.write()
    local fields = {}
    for row, sums in pairs(rows) do
      if sums[5] then
        fields[#fields + 1] = ARGV[row + 2]
        fields[#fields + 1] = pack(ROW_VALUE, ROW, sums[1], sums[2], sums[3], sums[4])
      end
    end
    if #fields == 0 then return end
    if stored[1] then
      call('HSET', backlog, unpack(fields))
    else
      call('HSET', backlog, 'id', ARGV[2], unpack(fields))
    end
  end
end
