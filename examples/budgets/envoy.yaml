# Envoy on :10000 meters LLM traffic to the provider on :9000 through quotaweir's ext_proc service on :8081.
static_resources:
  listeners:
    - name: gateway
      address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
      # The largest request body. Keep it under quotaweir's bound of 32 MiB a message.
      per_connection_buffer_limit_bytes: 16777216
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                route_config:
                  virtual_hosts:
                    - name: llm
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: provider, timeout: 0s} # the default of 15 s cuts long answers
                http_filters:
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service: # no timeout here: the call lasts as long as the response
                        envoy_grpc: {cluster_name: quotaweir}
                      processing_mode:
                        request_header_mode: SEND
                        request_body_mode: BUFFERED
                        request_trailer_mode: SEND
                        response_header_mode: SEND
                        response_body_mode: STREAMED
                        response_trailer_mode: SEND
                      allow_mode_override: true # quotaweir turns off the parts that a request does not need
                      failure_mode_allow: false # true lets requests through unmetered while quotaweir is down
                      message_timeout: 10s
                      max_message_timeout: 75s # more than the policy's max_delay
                      request_attributes: # for the attributes ip and principal
                        - source.address
                        - connection.uri_san_peer_certificate
                        - connection.dns_san_peer_certificate
                        - connection.subject_peer_certificate
                      mutation_rules: # for delay_by: proxy
                        allow_expression: {regex: "x-envoy-fault-delay-request(-percentage)?"}
                      metadata_options:
                        receiving_namespaces: {untyped: [quotaweir]}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: quotaweir
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      circuit_breakers: # every open response holds one call
        thresholds: [{max_requests: 100000, max_pending_requests: 100000}]
      load_assignment:
        cluster_name: quotaweir
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}
    - name: provider
      load_assignment:
        cluster_name: provider
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9000}}}

# Envoy 1.36 keeps its own errors, such as 503 for an upstream that is down, from ext_proc,
# so those requests would keep their estimates. On that version, uncomment this line.
# layered_runtime: {layers: [{name: static, static_layer: {envoy.reloadable_features.skip_ext_proc_on_local_reply: false}}]}
