# Envoy on :10000 asks quotaweir on :8081, by the rate-limit filter, before the backend on :9000. Policy: meter.yaml.
# This filter cannot count repeated query parameters, so a query's lenses are free here. envoy.yaml charges them.
static_resources:
  listeners:
    - name: gateway
      address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                use_remote_address: true
                # The rate-limit filter can add headers but not remove a client's copies.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove_on_match: {key_matcher: {prefix: x-quota-}}
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend}
                      typed_per_filter_config:
                        envoy.filters.http.ratelimit:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                          rate_limits:
                            # One descriptor with every attribute. Without skip_if_absent, one missing header would drop it whole.
                            - actions:
                                - request_headers: {header_name: ":path", descriptor_key: path}
                                - request_headers: {header_name: x-agent-id, descriptor_key: agent_id, skip_if_absent: true}
                                - request_headers: {header_name: content-length, descriptor_key: size, skip_if_absent: true}
                                - request_headers: {header_name: content-type, descriptor_key: content-type, skip_if_absent: true} # marks gRPC
                http_filters:
                  # Gives a chunked upload a content-length. A larger body gets 413.
                  - name: envoy.filters.http.buffer
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.buffer.v3.Buffer
                      max_request_bytes: 1048576
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: meter
                      timeout: 1s
                      rate_limited_as_resource_exhausted: true # for gRPC callers, which would retry UNAVAILABLE
                      rate_limit_service:
                        grpc_service:
                          envoy_grpc: {cluster_name: quotaweir}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: quotaweir
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: quotaweir
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}
    - name: backend
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9000}}}
