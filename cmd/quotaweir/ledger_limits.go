package main

import (
	"context"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

const (
	quotaColumns  = "name meter period hard_limit soft_threshold"
	budgetColumns = "name scope meter period limit_units action fallback_model locked"
)

type quotaCmd struct {
	Set    quotaSetCmd    `cmd:"" help:"Create or replace a quota."`
	List   quotaListCmd   `cmd:"" help:"List a tenant's quotas."`
	Delete quotaDeleteCmd `cmd:"" help:"Remove a quota."`

	Client ledgerClient `embed:""`
}

type quotaSetCmd struct {
	Tenant        string  `arg:"" json:"tenant" help:"The tenant's id."`
	Name          string  `arg:"" json:"name" help:"The quota's name."`
	Meter         string  `json:"meter" help:"The meter that it counts. Unset: its name."`
	Period        string  `required:"" json:"period" help:"One of daily, monthly and rolling_30d."`
	HardLimit     float64 `required:"" json:"hard_limit" placeholder:"AMOUNT" help:"The amount past which requests are denied."`
	SoftThreshold float64 `json:"soft_threshold" placeholder:"AMOUNT" help:"Where warnings start: below 1 a share of the hard limit, else an amount."`
}

func (c *quotaSetCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, quotaColumns, pb.NewLimitServiceClient, pb.LimitServiceClient.SetQuota)
}

type quotaListCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
}

func (c *quotaListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "quotas:"+quotaColumns, pb.NewLimitServiceClient, pb.LimitServiceClient.ListQuotas)
}

type quotaDeleteCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	Name   string `arg:"" json:"name" help:"The quota's name."`
}

func (c *quotaDeleteCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "", pb.NewLimitServiceClient, pb.LimitServiceClient.DeleteQuota)
}

type budgetCmd struct {
	Set    budgetSetCmd    `cmd:"" help:"Create or replace a budget."`
	List   budgetListCmd   `cmd:"" help:"List a tenant's budgets."`
	Delete budgetDeleteCmd `cmd:"" help:"Remove a budget."`

	Client ledgerClient `embed:""`
}

type budgetSetCmd struct {
	Tenant        string  `arg:"" json:"tenant" help:"The tenant's id."`
	Name          string  `arg:"" optional:"" json:"name" help:"The budget's name. Unset: one made of its meter, period and scope."`
	Scope         string  `json:"scope" help:"The value of the attribute scope that it applies to. Unset: every request."`
	Meter         string  `json:"meter" help:"The meter that it counts. Unset: cpu_seconds."`
	Period        string  `required:"" json:"period" help:"One of daily, weekly and monthly."`
	LimitUnits    float64 `required:"" json:"limit_units" placeholder:"AMOUNT" help:"The amount past which the action applies."`
	Action        string  `json:"action" help:"One of warn, throttle, block and fallback_model. Unset: block."`
	FallbackModel string  `json:"fallback_model" placeholder:"MODEL" help:"The model to fall back to."`
	Rate          float64 `json:"rate" placeholder:"N" help:"For a throttle: requests in each --per."`
	Per           string  `json:"per" help:"The period of --rate. Unset: minute."`
	Concurrency   int32   `json:"concurrency" placeholder:"N" help:"For a throttle: requests at once."`
}

func (c *budgetSetCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, budgetColumns, pb.NewLimitServiceClient, pb.LimitServiceClient.SetBudget)
}

type budgetListCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
}

func (c *budgetListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "budgets:"+budgetColumns, pb.NewLimitServiceClient, pb.LimitServiceClient.ListBudgets)
}

type budgetDeleteCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	Name   string `arg:"" json:"name" help:"The budget's name."`
}

func (c *budgetDeleteCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "", pb.NewLimitServiceClient, pb.LimitServiceClient.DeleteBudget)
}
