package main

import (
	"context"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

const (
	signingKeyColumns = "key_id public_key revoked created_at"
	alertColumns      = "alert_id tenant severity code acknowledged message"
)

type signingKeysCmd struct {
	Add    signingKeysAddCmd    `cmd:"" help:"Register a public key."`
	List   signingKeysListCmd   `cmd:"" help:"List a tenant's signing keys."`
	Revoke signingKeysRevokeCmd `cmd:"" help:"Refuse a key's events from now on."`

	Client ledgerClient `embed:""`
}

type signingKeysAddCmd struct {
	Tenant    string `arg:"" json:"tenant" help:"The tenant's id."`
	KeyID     string `arg:"" json:"key_id" help:"What events will name in sig.key_id."`
	PublicKey string `arg:"" json:"public_key" help:"The 32 bytes of an Ed25519 public key, in base64."`
}

func (c *signingKeysAddCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, signingKeyColumns, pb.NewEventServiceClient, pb.EventServiceClient.CreateSigningKey)
}

type signingKeysListCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
}

func (c *signingKeysListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "signing_keys:"+signingKeyColumns, pb.NewEventServiceClient, pb.EventServiceClient.ListSigningKeys)
}

type signingKeysRevokeCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	KeyID  string `arg:"" json:"key_id" help:"The key's id."`
}

func (c *signingKeysRevokeCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, signingKeyColumns, pb.NewEventServiceClient, pb.EventServiceClient.RevokeSigningKey)
}

type alertsCmd struct {
	List        alertsListCmd        `cmd:"" help:"List alerts, newest first."`
	Acknowledge alertsAcknowledgeCmd `cmd:"" help:"Mark an alert as seen."`
	Suggestions alertsSuggestionsCmd `cmd:"" help:"List open suggestions."`

	Client ledgerClient `embed:""`
}

type alertsListCmd struct {
	Tenant string `arg:"" optional:"" json:"tenant" help:"The tenant's id. Unset: every tenant."`
}

func (c *alertsListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "alerts:"+alertColumns, pb.NewAlertServiceClient, pb.AlertServiceClient.ListAlerts)
}

type alertsAcknowledgeCmd struct {
	AlertID string `arg:"" json:"alert_id" help:"The alert's id."`
}

func (c *alertsAcknowledgeCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, alertColumns, pb.NewAlertServiceClient, pb.AlertServiceClient.AcknowledgeAlert)
}

type alertsSuggestionsCmd alertsListCmd

func (c *alertsSuggestionsCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "suggestions:tenant kind target_plan rationale", pb.NewAlertServiceClient, pb.AlertServiceClient.ListSuggestions)
}
