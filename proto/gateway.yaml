# HTTP routes of QuotaService and AdminService.
type: google.api.Service
config_version: 3

http:
  rules:
    - selector: quotaweir.v1.QuotaService.CheckQuota
      post: /v1/check
      body: "*"
    - selector: quotaweir.v1.QuotaService.ReportUsage
      post: /v1/report
      body: "*"
    - selector: quotaweir.v1.QuotaService.GetQuota
      post: /v1/status
      body: "*"

    - selector: quotaweir.v1.AdminService.SetCustomSize
      post: /v1/admin/sizes
      body: "*"
    - selector: quotaweir.v1.AdminService.ListCustomSizes
      get: /v1/admin/sizes
    - selector: quotaweir.v1.AdminService.ClearCustomSize
      post: /v1/admin/sizes:clear
      body: "*"
    - selector: quotaweir.v1.AdminService.ResetCounter
      post: /v1/admin/counters:reset
      body: "*"
    - selector: quotaweir.v1.AdminService.ListBusiestKeys
      get: /v1/admin/busiest
    - selector: quotaweir.v1.AdminService.GetOverview
      get: /v1/admin/overview
