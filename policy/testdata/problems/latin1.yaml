domain: a
message: café
