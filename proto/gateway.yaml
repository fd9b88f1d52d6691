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

    - selector: quotaweir.v1.AccountService.GetCaller
      get: /v1/whoami
    - selector: quotaweir.v1.AccountService.ListPlans
      get: /v1/plans
    - selector: quotaweir.v1.AccountService.CreateOrg
      post: /v1/orgs
      body: "*"
    - selector: quotaweir.v1.AccountService.GetOrg
      get: /v1/orgs/{id}
    - selector: quotaweir.v1.AccountService.ListOrgs
      get: /v1/orgs
    - selector: quotaweir.v1.AccountService.UpdateOrg
      patch: /v1/orgs/{id}
      body: changes
    - selector: quotaweir.v1.AccountService.CreateTenant
      post: /v1/tenants
      body: "*"
    - selector: quotaweir.v1.AccountService.GetTenant
      get: /v1/tenants/{tenant}
    - selector: quotaweir.v1.AccountService.ListTenants
      get: /v1/tenants
    - selector: quotaweir.v1.AccountService.UpdateTenant
      patch: /v1/tenants/{tenant}
      body: changes

    - selector: quotaweir.v1.CredentialService.CreateKey
      post: /v1/tenants/{tenant}/keys
      body: "*"
    - selector: quotaweir.v1.CredentialService.ListKeys
      get: /v1/tenants/{tenant}/keys
    - selector: quotaweir.v1.CredentialService.UpdateKey
      patch: /v1/tenants/{tenant}/keys/{id}
      body: changes
    - selector: quotaweir.v1.CredentialService.RotateKey
      post: /v1/tenants/{tenant}/keys/{id}:rotate
      body: "*"
    - selector: quotaweir.v1.CredentialService.DisableKey
      post: /v1/tenants/{tenant}/keys/{id}:disable
      body: "*"
    - selector: quotaweir.v1.CredentialService.SetDefaultKey
      post: /v1/tenants/{tenant}/keys/{id}:setDefault
      body: "*"
    - selector: quotaweir.v1.CredentialService.CreateToken
      post: /v1/tokens
      body: "*"
    - selector: quotaweir.v1.CredentialService.ListTokens
      get: /v1/tokens
    - selector: quotaweir.v1.CredentialService.RotateToken
      post: /v1/tokens/{id}:rotate
      body: "*"
    - selector: quotaweir.v1.CredentialService.RevokeToken
      post: /v1/tokens/{id}:revoke
      body: "*"

    - selector: quotaweir.v1.LimitService.SetQuota
      post: /v1/quota
      body: "*"
    - selector: quotaweir.v1.LimitService.ListQuotas
      get: /v1/quota
    - selector: quotaweir.v1.LimitService.DeleteQuota
      delete: /v1/quota/{name}
    - selector: quotaweir.v1.LimitService.SetBudget
      post: /v1/budget
      body: "*"
    - selector: quotaweir.v1.LimitService.ListBudgets
      get: /v1/budget
    - selector: quotaweir.v1.LimitService.DeleteBudget
      delete: /v1/budget/{name}
    - selector: quotaweir.v1.LimitService.GetEffectiveLimits
      get: /v1/limits/effective

    - selector: quotaweir.v1.UsageService.GetUsage
      get: /v1/usage
    - selector: quotaweir.v1.UsageService.ListHourlyUsage
      get: /v1/usage/hourly
    - selector: quotaweir.v1.UsageService.ListDailyUsage
      get: /v1/usage/daily
    - selector: quotaweir.v1.UsageService.ListDenials
      get: /v1/denials

    - selector: quotaweir.v1.BillingService.ListStatements
      get: /v1/statements
    - selector: quotaweir.v1.BillingService.CloseStatement
      post: /v1/statements:close
      body: "*"
    - selector: quotaweir.v1.BillingService.ListJobs
      get: /v1/jobs
    - selector: quotaweir.v1.BillingService.RankTenants
      get: /v1/usage/ranking

    # These two must see their JSON as it was signed, so the ledger puts handlers of its own over the generated ones.
    - selector: quotaweir.v1.EventService.IngestUsage
      post: /v1/ingest/usage
      body: "*"
    - selector: quotaweir.v1.EventService.IngestJobStatus
      post: /v1/ingest/job-status
      body: "*"
    - selector: quotaweir.v1.EventService.IngestRollups
      post: /v1/ingest/rollups
      body: "*"
    - selector: quotaweir.v1.EventService.ListRollups
      get: /v1/usage/rollups
    - selector: quotaweir.v1.EventService.CreateSigningKey
      post: /v1/tenants/{tenant}/signing-keys
      body: "*"
    - selector: quotaweir.v1.EventService.ListSigningKeys
      get: /v1/tenants/{tenant}/signing-keys
    - selector: quotaweir.v1.EventService.RevokeSigningKey
      post: /v1/tenants/{tenant}/signing-keys/{key_id}:revoke
      body: "*"

    - selector: quotaweir.v1.AlertService.ListAlerts
      get: /v1/alerts
    - selector: quotaweir.v1.AlertService.AcknowledgeAlert
      post: /v1/alerts/{alert_id}:acknowledge
      body: "*"
    - selector: quotaweir.v1.AlertService.ListSuggestions
      get: /v1/suggestions
    - selector: quotaweir.v1.AlertService.AcceptSuggestion
      post: /v1/suggestions/{suggestion_id}:accept
      body: "*"
    - selector: quotaweir.v1.AlertService.DismissSuggestion
      post: /v1/suggestions/{suggestion_id}:dismiss
      body: "*"

    - selector: quotaweir.v1.LicenseService.ActivateLicense
      post: /v1/license/activate
      body: "*"
    - selector: quotaweir.v1.LicenseService.GetLicense
      get: /v1/license
    - selector: quotaweir.v1.LicenseService.ListMembers
      get: /v1/members
