package main

import (
	"context"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

type usageCmd struct {
	Total   usageTotalCmd   `cmd:"" default:"withargs" help:"Show one recorded limit's totals. This is the default."`
	Hourly  usageHourlyCmd  `cmd:"" help:"Show its usage by the hour."`
	Daily   usageDailyCmd   `cmd:"" help:"Show its usage by the day."`
	Denials usageDenialsCmd `cmd:"" help:"Show how many requests each limit denied."`
	Jobs    usageJobsCmd    `cmd:"" help:"Show a tenant's jobs, and what each used."`
	Ranking usageRankingCmd `cmd:"" help:"Rank tenants by how often they neared or hit a cap in the last seven days."`

	Client ledgerClient `embed:""`
}

type periodFlags struct {
	Tenant string `arg:"" optional:"" json:"tenant" help:"The tenant's id. Unset: all that the token reaches."`
	From   string `json:"from" placeholder:"TIME" help:"A date, or a time in RFC 3339. Unset: the start of the cycle."`
	To     string `json:"to" placeholder:"TIME" help:"The end, which is left out. Unset: the end of the cycle."`
}

type usageFlags struct {
	periodFlags
	KeyID     string `json:"key_id" help:"Only this access key's usage."`
	Model     string `json:"model" help:"Only this model's usage."`
	Meter     string `json:"meter" help:"The meter whose first recorded limit is wanted."`
	LimitName string `json:"limit_name" help:"The recorded limit. Unset: the first."`
	Domain    string `json:"domain" help:"The limit's domain. Unset: the ledger's."`
}

type seriesFlags struct {
	usageFlags
	Format string `json:"format" placeholder:"csv" help:"Print CSV."`
}

type usageTotalCmd struct {
	usageFlags
	GroupBy []string `json:"group_by" placeholder:"model,key_id" help:"Split the totals by model, by access key or by both."`
}

func (c *usageTotalCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	columns := "limit_name meter from to valid over limited"
	if len(c.GroupBy) > 0 {
		columns = "limit_name meter from to/groups:model key_id valid over limited"
	}
	return callLedger(ctx, l, std, c, columns, pb.NewUsageServiceClient, pb.UsageServiceClient.GetUsage)
}

type usageHourlyCmd struct {
	seriesFlags
}

func (c *usageHourlyCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "points:start valid over limited", pb.NewUsageServiceClient, pb.UsageServiceClient.ListHourlyUsage)
}

type usageDailyCmd struct {
	seriesFlags
}

func (c *usageDailyCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "points:date valid over limited", pb.NewUsageServiceClient, pb.UsageServiceClient.ListDailyUsage)
}

type usageDenialsCmd struct {
	periodFlags
}

func (c *usageDenialsCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "denials:domain limit_name requests", pb.NewUsageServiceClient, pb.UsageServiceClient.ListDenials)
}
