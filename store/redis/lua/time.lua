-- Returns the clock of the server of KEYS[1].
return redis.call('TIME')
