# What no proto can say of the HTTP routes. `make gen` merges it into the OpenAPI file: null removes a key, and a list replaces.
paths:
  /v1/ingest/usage:
    post:
      parameters:
        - {name: body, in: body, required: true, schema: {$ref: "#/definitions/UsageEvent"}}
      responses: &ingested
        "200": null
        "202": {description: "The event, or some event of the array, is stored.", schema: &result {$ref: "#/definitions/IngestResult"}}
        "400": {description: "The body is malformed, or its events were refused for several causes.", schema: *result}
        "401": {description: "The token, the signing key or the signature is not this tenant's.", schema: *result}
        "409": {description: "A repeat, which changed nothing.", schema: *result}
  /v1/ingest/job-status:
    post:
      parameters:
        - {name: body, in: body, required: true, schema: {$ref: "#/definitions/Heartbeat"}}
      responses: *ingested

  /v1/meter/quota:
    get:
      summary: Shows one counter. Every other query parameter is an attribute.
      description: Swagger 2.0 cannot list those. A generated client sends them in the body of `POST /v1/status` instead.
      operationId: Meter_GetQuota
      tags: [Meter]
      parameters:
        - {name: domain, in: query, type: string, description: "Default: the only one in which a limit fits."}
        - {name: name, in: query, type: string, description: "The limit. Default: the one with the smallest share left."}
      responses:
        "200": {description: The counter., schema: {$ref: "#/definitions/MeterQuota"}}
        default: &error {description: An unexpected error response., schema: {$ref: "#/definitions/rpcStatus"}}
  /v1/meter/quota/limit:
    post:
      summary: Sets one key's custom size. Admin token only.
      operationId: Meter_SetLimit
      tags: [Meter]
      parameters:
        - {name: body, in: body, required: true, schema: &size {$ref: "#/definitions/MeterLimit"}}
      responses:
        "200": {description: The size that was set., schema: *size}
        default: *error

  /json:
    post:
      summary: Envoy's ShouldRateLimit as JSON, as envoyproxy/ratelimit serves it.
      operationId: RateLimit_ShouldRateLimit
      tags: [RateLimit]
      produces: [application/json, text/plain]
      parameters:
        - {name: body, in: body, required: true, schema: {$ref: "#/definitions/RateLimitRequest"}}
      responses:
        "200": {description: Within every limit., schema: &verdict {$ref: "#/definitions/RateLimitResponse"}}
        "429": {description: Over a limit., schema: *verdict}
        "400": {description: "The cause, as plain text.", schema: &text {type: string}}
        default: *error

  /healthz:
    get:
      summary: Answers while the process lives.
      operationId: Probe_Live
      tags: &probe [Probe]
      security: []
      produces: &plain [text/plain]
      responses:
        "200": &up {description: It is up., schema: *text}
  /readyz:
    get:
      summary: Says whether this replica should get calls.
      operationId: Probe_Ready
      tags: *probe
      security: []
      produces: *plain
      responses:
        "200": *up
        "503": &down {description: It should not., schema: *text}
  /healthcheck:
    get:
      summary: Says whether this replica should get calls, as envoyproxy/ratelimit does.
      operationId: Probe_Healthcheck
      tags: *probe
      security: []
      produces: *plain
      responses:
        "200": *up
        "500": *down
  /metrics:
    get:
      summary: The metrics, in the format of Prometheus.
      operationId: Probe_Metrics
      tags: *probe
      security: []
      produces: *plain
      responses:
        "200": {description: The metrics., schema: *text}

definitions:
  v1IngestUsageRequest: null
  v1IngestJobStatusRequest: null

  # Swagger 2.0 has no oneOf. These two have no type, so that an array of them fits too.
  UsageEvent:
    description: A signed usage event, or an array of up to 200. Other fields are signed and kept.
    required: [schema, deployment_id, agent, node, job, metrics, sig]
    additionalProperties: true
    properties:
      schema: {type: string, enum: [kaching.v1.usage]}
      deployment_id: &tenant {type: string, description: The tenant.}
      observed_at: &time {type: string, format: date-time, x-nullable: true}
      agent: &agent {$ref: "#/definitions/EventAgent"}
      node:
        type: object
        required: [node_id, hostname]
        additionalProperties: true
        properties: &node {node_id: *text, hostname: *text, hw_class: *text}
      job:
        type: object
        required: [job_id, correlation_id, ucxl_addr, started_at, status]
        additionalProperties: true
        properties: &job
          job_id: *text
          correlation_id: *text
          ucxl_addr: *text
          started_at: {type: string, format: date-time}
          ended_at: *time
          status: {type: string, enum: [running, succeeded, failed, canceled]}
          meta: {type: object, additionalProperties: true, properties: {scope: *text}}
      metrics: {type: object, description: Amounts by meter., additionalProperties: &amount {type: number, format: double}}
      llm:
        type: object
        additionalProperties: true
        properties: {model_name: *text, provider: *text, tokens_in: *amount, tokens_out: *amount}
      sig: &sig {$ref: "#/definitions/EventSignature"}
  Heartbeat:
    description: A signed heartbeat, or an array of up to 200. Other fields are signed too.
    required: [deployment_id, agent, node, job, sig]
    additionalProperties: true
    properties:
      deployment_id: *tenant
      observed_at: *time
      agent: *agent
      node: {type: object, required: [node_id], additionalProperties: true, properties: *node}
      job: {type: object, required: [job_id, status], additionalProperties: true, properties: *job}
      sig: *sig
  EventAgent:
    type: object
    required: [agent_id, agent_type]
    additionalProperties: true
    properties: {agent_id: *text, agent_type: *text, version: *text}
  EventSignature:
    type: object
    required: [algo, key_id, signature]
    properties:
      algo: {type: string, enum: [ed25519]}
      key_id: *text
      signature: {type: string, description: "In base64, over the RFC 8785 form of the event without `sig`."}
  IngestResult:
    description: One event's result, or `results` for an array, or `code` and `message` if no event was looked at.
    allOf:
      - {$ref: "#/definitions/v1EventResult"}
      - {$ref: "#/definitions/v1IngestUsageResponse"}
      - {type: object, properties: {code: {type: integer, format: int32}}}

  MeterQuota:
    type: object
    description: A counter, beside the attributes that were sent.
    required: [limit, used, remaining, window_start, reset_at]
    additionalProperties: *text
    properties:
      limit: *amount
      used: *amount
      remaining: *amount
      window_start: {type: integer, format: int64, description: In Unix seconds; 0 for a bucket or slots.}
      reset_at: {type: integer, format: int64, description: In Unix seconds.}
  MeterLimit:
    type: object
    description: A custom size. Every other field is an attribute of the key.
    required: [limit]
    additionalProperties: *text
    properties:
      limit: *amount
      domain: *text
      name: {type: string, description: The limit. It may be left out when only one fits.}

  RateLimitRequest:
    type: object
    description: envoy.service.ratelimit.v3.RateLimitRequest.
    properties:
      domain: *text
      hitsAddend: &count {type: integer, format: int64}
      descriptors:
        type: array
        items:
          type: object
          additionalProperties: true
          properties:
            entries: {type: array, items: {type: object, properties: {key: *text, value: *text}}}
  RateLimitResponse:
    type: object
    description: envoy.service.ratelimit.v3.RateLimitResponse.
    additionalProperties: true
    properties:
      overallCode: &code {type: string, enum: [OK, OVER_LIMIT]}
      statuses:
        type: array
        items:
          type: object
          properties:
            code: *code
            currentLimit: {type: object, properties: {name: *text, requestsPerUnit: *count, unit: *text}}
            limitRemaining: *count
            durationUntilReset: *text
