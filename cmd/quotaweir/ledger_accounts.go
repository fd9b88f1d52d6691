package main

import (
	"context"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

const (
	orgColumns    = "id name created_at"
	tenantColumns = "id org name plan timezone cycle cycle_end values"
)

type orgsCmd struct {
	Create orgsCreateCmd `cmd:"" help:"Add an org."`
	List   orgsListCmd   `cmd:"" help:"List orgs."`
	Update orgsUpdateCmd `cmd:"" help:"Rename an org."`

	Client ledgerClient `embed:""`
}

type orgsCreateCmd struct {
	ID   string `arg:"" optional:"" json:"id" help:"Its id. Unset: one is made up."`
	Name string `json:"name" help:"Text for people."`
}

func (c *orgsCreateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, orgColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.CreateOrg)
}

type orgsListCmd struct{}

func (c *orgsListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "orgs:"+orgColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.ListOrgs)
}

type orgsUpdateCmd struct {
	ID      string `arg:"" json:"id" help:"The org's id."`
	Changes struct {
		Name string `required:"" json:"name" help:"Text for people."`
	} `embed:"" json:"changes"`
}

func (c *orgsUpdateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, orgColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.UpdateOrg)
}

type tenantsCmd struct {
	Create tenantsCreateCmd `cmd:"" help:"Add a tenant."`
	Get    tenantsGetCmd    `cmd:"" help:"Show a tenant."`
	List   tenantsListCmd   `cmd:"" help:"List tenants."`
	Update tenantsUpdateCmd `cmd:"" help:"Change a tenant."`
	Limits tenantsLimitsCmd `cmd:"" help:"Show a tenant's effective limits, with their usage."`
	Plans  tenantsPlansCmd  `cmd:"" help:"List the policy's plans."`

	Client ledgerClient `embed:""`
}

type tenantFlags struct {
	Org         *string            `json:"org,omitzero" help:"Its org's id."`
	Name        *string            `json:"name,omitzero" help:"Text for people."`
	Plan        *string            `json:"plan,omitzero" help:"A plan of the policy. At first, the first."`
	Values      map[string]float64 `json:"values,omitzero" mapsep:"," placeholder:"NAME=NUMBER,..." help:"All its overrides of the plan's values."`
	Timezone    *string            `json:"timezone,omitzero" help:"An IANA time zone. At first, UTC."`
	Cycle       *string            `json:"cycle,omitzero" help:"The billing cycle: month or week."`
	CycleAnchor *string            `json:"cycle_anchor,omitzero" placeholder:"DATE" help:"A date on which a cycle starts."`
}

type tenantsCreateCmd struct {
	ID string `arg:"" optional:"" json:"id" help:"Its id. Unset: one is made up."`
	tenantFlags
}

func (c *tenantsCreateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, tenantColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.CreateTenant)
}

type tenantsGetCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
}

func (c *tenantsGetCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, tenantColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.GetTenant)
}

type tenantsListCmd struct {
	Org string `json:"org" help:"Only this org's."`
}

func (c *tenantsListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "tenants:"+tenantColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.ListTenants)
}

type tenantsUpdateCmd struct {
	Tenant  string      `arg:"" json:"tenant" help:"The tenant's id."`
	Changes tenantFlags `embed:"" json:"changes"`
}

func (c *tenantsUpdateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, tenantColumns, pb.NewAccountServiceClient, pb.AccountServiceClient.UpdateTenant)
}

type tenantsLimitsCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
}

func (c *tenantsLimitsCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "limits:name source meter period limit hard_limit used reset_at", pb.NewLimitServiceClient, pb.LimitServiceClient.GetEffectiveLimits)
}

type tenantsPlansCmd struct{}

func (c *tenantsPlansCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "plans:name max_keys features values", pb.NewAccountServiceClient, pb.AccountServiceClient.ListPlans)
}
