-- Says whether KEYS[2] is on the server that a script whose first key is KEYS[1] reaches.
return {tostring(redis.call('EXISTS', KEYS[2]))}
