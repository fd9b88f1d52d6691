version: v2
modules:
  - path: proto
lint:
  use: [STANDARD]
  # Methods that create, read or update one thing return that thing.
  except: [RPC_REQUEST_RESPONSE_UNIQUE, RPC_RESPONSE_STANDARD_NAME]
breaking:
  use: [FILE]
