-- Returns the next cursor and a page of the keys that match ARGV[2], on the server of KEYS[1].
local page = redis.call('SCAN', ARGV[1], 'MATCH', ARGV[2], 'COUNT', SCAN_STEP)
return {page[1], unpack(page[2])}
