package main

import (
	"context"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

const (
	keyColumns    = "id name hint origins services expires_at disabled is_default"
	tokenColumns  = "id tenant name hint scopes expires_at revoked"
	secretColumns = "id secret"
)

type keysCmd struct {
	Create     keysCreateCmd     `cmd:"" help:"Add an access key, and show its secret once."`
	List       keysListCmd       `cmd:"" help:"List a tenant's access keys."`
	Update     keysUpdateCmd     `cmd:"" help:"Change an access key."`
	Rotate     keysRotateCmd     `cmd:"" help:"Give an access key a new secret."`
	Disable    keysDisableCmd    `cmd:"" help:"Stop an access key."`
	SetDefault keysSetDefaultCmd `cmd:"" help:"Make an access key its tenant's default."`

	Client ledgerClient `embed:""`
}

type keyFlags struct {
	Name          *string    `json:"name,omitzero" help:"Text for people."`
	Origins       []string   `json:"origins,omitzero" placeholder:"GLOB" help:"The origins that it works from. Empty: any."`
	RequireOrigin *bool      `json:"require_origin,omitzero" negatable:"" help:"Refuse requests that have no origin."`
	Services      []string   `json:"services,omitzero" placeholder:"SERVICE" help:"The services that it works for. Empty: any."`
	ExpiresAt     expiryFlag `json:"expires_at,omitzero" placeholder:"TIME" help:"When it stops working: a date, a time in RFC 3339, or never."`
}

type keysCreateCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	keyFlags
}

func (c *keysCreateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, secretColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.CreateKey)
}

type keysListCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
}

func (c *keysListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "keys:"+keyColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.ListKeys)
}

type keysUpdateCmd struct {
	Tenant  string `arg:"" json:"tenant" help:"The tenant's id."`
	ID      string `arg:"" json:"id" help:"The key's id."`
	Changes struct {
		keyFlags
		Disabled *bool `json:"disabled,omitzero" negatable:"enabled" help:"Stop the key, or let it work again."`
	} `embed:"" json:"changes"`
}

func (c *keysUpdateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, keyColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.UpdateKey)
}

type keysRotateCmd struct {
	Tenant string       `arg:"" json:"tenant" help:"The tenant's id."`
	ID     string       `arg:"" json:"id" help:"The key's id."`
	Grace  durationFlag `json:"grace" placeholder:"DURATION" help:"How long the old secret goes on working. Unset: not at all."`
}

func (c *keysRotateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, secretColumns+" grace_ends_at", pb.NewCredentialServiceClient, pb.CredentialServiceClient.RotateKey)
}

type keysDisableCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	ID     string `arg:"" json:"id" help:"The key's id."`
}

func (c *keysDisableCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, keyColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.DisableKey)
}

type keysSetDefaultCmd struct {
	Tenant string `arg:"" json:"tenant" help:"The tenant's id."`
	ID     string `arg:"" json:"id" help:"The key's id."`
}

func (c *keysSetDefaultCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, keyColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.SetDefaultKey)
}

type tokensCmd struct {
	Create tokensCreateCmd `cmd:"" help:"Add a token, and show its secret once."`
	List   tokensListCmd   `cmd:"" help:"List tokens."`
	Rotate tokensRotateCmd `cmd:"" help:"Give a token a new secret."`
	Revoke tokensRevokeCmd `cmd:"" help:"Stop a token for good."`

	Client ledgerClient `embed:""`
}

type tokensCreateCmd struct {
	Tenant    string     `arg:"" json:"tenant" help:"The tenant's id."`
	Scopes    []string   `required:"" json:"scopes" help:"Some of ingest:usage, ingest:jobs, read, write and admin."`
	Name      string     `json:"name" help:"Text for people."`
	ExpiresAt expiryFlag `json:"expires_at,omitzero" placeholder:"TIME" help:"When it stops working: a date, a time in RFC 3339, or never."`
}

func (c *tokensCreateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, secretColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.CreateToken)
}

type tokensListCmd struct {
	Tenant string `arg:"" optional:"" json:"tenant" help:"The tenant's id. Unset: all that the token reaches."`
}

func (c *tokensListCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, "tokens:"+tokenColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.ListTokens)
}

type tokensRotateCmd struct {
	ID    string       `arg:"" json:"id" help:"The token's id."`
	Grace durationFlag `json:"grace" placeholder:"DURATION" help:"How long the old secret goes on working. Unset: not at all."`
}

func (c *tokensRotateCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, secretColumns+" grace_ends_at", pb.NewCredentialServiceClient, pb.CredentialServiceClient.RotateToken)
}

type tokensRevokeCmd struct {
	ID string `arg:"" json:"id" help:"The token's id."`
}

func (c *tokensRevokeCmd) Run(ctx context.Context, l *ledgerClient, std streams) error {
	return callLedger(ctx, l, std, c, tokenColumns, pb.NewCredentialServiceClient, pb.CredentialServiceClient.RevokeToken)
}
