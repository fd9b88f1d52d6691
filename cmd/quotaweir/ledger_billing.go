package main

import (
	"context"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

type statementsCmd struct {
	List  statementsListCmd  `cmd:"" default:"withargs" help:"Show a statement for each cycle. This is the default."`
	Close statementsCloseCmd `cmd:"" help:"Make the statement of a cycle that has ended final."`

	Client ledgerClient `embed:""`
}

const statementColumns = "tenant from to closed/lines:limit_name meter model key_id valid over limited late"

type statementsListCmd struct {
	Tenant  string   `arg:"" optional:"" json:"tenant" help:"The tenant's id. Unset: all that the token reaches."`
	Date    string   `json:"date" help:"Only the cycle that holds this date."`
	GroupBy []string `json:"group_by" placeholder:"model,key_id" help:"Split each line by model, by access key or by both."`
	Format  string   `json:"format" placeholder:"csv" help:"Print CSV."`
}

func (c *statementsListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "statements:"+statementColumns, pb.NewBillingServiceClient, pb.BillingServiceClient.ListStatements)
}

type statementsCloseCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	Date   string `arg:"" json:"date" help:"A date in the cycle, such as 2026-01-31."`
}

func (c *statementsCloseCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, statementColumns, pb.NewBillingServiceClient, pb.BillingServiceClient.CloseStatement)
}

type usageJobsCmd struct {
	Tenant    string `arg:"" optional:"" json:"tenant" help:"The tenant's id. Unset: the token's own."`
	From      string `json:"from" placeholder:"TIME" help:"Only jobs last reported from this date, or time in RFC 3339."`
	To        string `json:"to" placeholder:"TIME" help:"Only jobs last reported before this."`
	Status    string `json:"status" help:"Only jobs that are running, succeeded, failed or canceled."`
	NodeID    string `json:"node_id" help:"Only this node's jobs."`
	AgentType string `json:"agent_type" help:"Only this agent type's jobs."`
}

func (c *usageJobsCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	const columns = "jobs:correlation_id status time node_id agent_type meters"
	return callLedger(ctx, l, std, c, columns, pb.NewBillingServiceClient, pb.BillingServiceClient.ListJobs)
}

type usageRankingCmd struct{}

func (c *usageRankingCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "tenants:tenant plan neared hit denied", pb.NewBillingServiceClient, pb.BillingServiceClient.RankTenants)
}
