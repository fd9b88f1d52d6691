-- Redis lately refused a write for want of room. If it still does, ops are held
-- to the keys that exist (room.lua). Redis lets a script that has begun to write
-- go on, and a rename begins that without taking room or changing anything.
local tried = redis.pcall('SETRANGE', keys[1], '0', '')
local full = type(tried) == 'table' and tried.err:find('OOM ', 1, true)
local grows, insists
if full then redis.pcall('RENAME', keys[1], keys[1]) end
