-- The scripts run inside Redis: Lua 5.1, with its globals.
std = "lua51"
read_globals = {"redis", "KEYS", "ARGV", "cjson", "cmsgpack", "struct", "bit"}
max_line_length = 140
-- Names in capitals are constants, which the store fills in.
ignore = {"113/[A-Z][A-Z0-9_]*"}
