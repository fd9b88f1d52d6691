# Run by `make gen`, which builds the plugins at the versions pinned in tools/proto.
version: v2
plugins:
  - local: protoc-gen-go
    out: gen
    opt: paths=source_relative
  - local: protoc-gen-go-grpc
    out: gen
    opt: paths=source_relative
  # The JSON routes stand apart from the messages, so that clients do not link grpc-gateway.
  - local: protoc-gen-grpc-gateway
    out: internal/generated/gateway
    strategy: all
    opt:
      - standalone=true
      - module=github.com/quotaweir/quotaweir/gen/quotaweir/v1
      - grpc_api_configuration=proto/gateway.yaml
  - local: protoc-gen-openapiv2
    out: docs
    strategy: all
    opt:
      - grpc_api_configuration=proto/gateway.yaml
      - openapi_configuration=proto/openapi.yaml
      - json_names_for_fields=false
      - allow_merge=true
      - merge_file_name=quotaweir
