# What the generated OpenAPI file says beyond the protos.
openapiOptions:
  file:
    - file: quotaweir/v1/admin.proto # the first file gives the merged one its heading
      option:
        info:
          title: quotaweir
          version: v1
          license: {name: Apache-2.0}
        securityDefinitions:
          security:
            bearer:
              type: TYPE_API_KEY
              in: IN_HEADER
              name: Authorization
              description: '"Bearer", then the API token, the admin token or a tenant''s token.'
        security:
          - securityRequirement: {bearer: {}}
