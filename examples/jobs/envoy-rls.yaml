# Envoy on :10000 asks quotaweir on :8081, and reports each job's end, by the rate-limit filter alone. Policy: jobs.yaml.
# This filter cannot choose another route, so the backend on :9000 must honour x-quota-model itself.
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
                # The rate-limit filter can add headers but not remove a client's copies, which would come first.
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove_on_match: {key_matcher: {prefix: x-quota-}}
                        - remove_on_match: {key_matcher: {prefix: x-envoy-fault-}}
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: backend, timeout: 600s}
                      typed_per_filter_config:
                        envoy.filters.http.ratelimit:
                          "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimitPerRoute
                          rate_limits:
                            - actions:
                                - request_headers: {header_name: x-team, descriptor_key: team, skip_if_absent: true}
                                - request_headers: {header_name: content-type, descriptor_key: content-type, skip_if_absent: true} # marks gRPC
                                - generic_key: {descriptor_key: reserve, descriptor_value: "true"} # promises a report, so slots may be taken
                            # When the stream ends for any reason, free the slot. An amount of 0 charges nothing.
                            - apply_on_stream_done: true
                              actions:
                                - &report {generic_key: {descriptor_key: report, descriptor_value: "true"}}
                                - &reservation
                                  metadata:
                                    descriptor_key: reservation
                                    metadata_key: {key: envoy.filters.http.ratelimit, path: [{key: reservation}]}
                              hits_addend: {number: 0}
                            # Charge what the backend used. Envoy drops this descriptor when there is no figure.
                            - apply_on_stream_done: true
                              actions:
                                - *report
                                - *reservation
                                - generic_key: {descriptor_key: meter, descriptor_value: gpu_seconds}
                              hits_addend: {format: "%DYNAMIC_METADATA(usage:gpu_seconds)%"}
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: jobs
                      timeout: 1s
                      rate_limited_as_resource_exhausted: true # for gRPC callers, which would retry UNAVAILABLE
                      rate_limit_service:
                        grpc_service:
                          envoy_grpc: {cluster_name: quotaweir}
                  # Only for a policy with delay_by: proxy. Leave max_active_faults unset: past it, nothing waits.
                  - name: envoy.filters.http.fault
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
                      delay: {header_delay: {}, percentage: {numerator: 100}}
                      disable_downstream_cluster_stats: true
                  # Keeps the backend's figure until the stream ends. Envoy 1.36 cannot read it from the header then.
                  - name: envoy.filters.http.header_to_metadata
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_to_metadata.v3.Config
                      response_rules:
                        - header: x-gpu-seconds
                          on_header_present: {metadata_namespace: usage, key: gpu_seconds, type: NUMBER}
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
