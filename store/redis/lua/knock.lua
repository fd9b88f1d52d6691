-- This write changes nothing, and is refused wherever one that takes room would be.
said = redis.pcall('SETRANGE', keys[1], '0', '')
--include refused
