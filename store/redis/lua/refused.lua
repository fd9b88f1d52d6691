-- Ends the script if Redis has refused its first write. twemproxy takes the word
-- OOM for a failed server, and drops every call that is in flight to it.
if type(said) == 'table' and said.err and not said.err:find('WRONGTYPE', 1, true) then
  return {err = said.err:gsub('OOM ', 'NOROOM ')}
end
