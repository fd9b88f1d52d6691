-- The scripts run inside Redis: Lua 5.1, with its globals.
std = "lua51"
read_globals = {"redis", "KEYS", "ARGV", "cjson", "cmsgpack", "struct", "bit"}
max_line_length = 140
ignore = {
  "113/[A-Z][A-Z0-9_]*", -- names in capitals are constants, which the store fills in
  "311/tag", -- declared in a list with the fields that follow it
  "311/m1", -- judge.lua sets it for every kind of counter, and slots have no fraction
  "542", -- a branch that holds only a comment
}
