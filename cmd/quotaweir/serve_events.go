package main

import (
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/internal/license"
	"github.com/quotaweir/quotaweir/ledger"
)

type eventFlags struct {
	WebhookURL        string `name:"webhook-url" placeholder:"URL" help:"Post alerts here."`
	WebhookSecret     string `placeholder:"SECRET" help:"Base64 secret, with or without whsec_, that signs them as Standard Webhooks says."`
	WebhookSecretFile string `placeholder:"FILE" help:"File that holds --webhook-secret."`

	LicenseKey  string `placeholder:"FILE" help:"The vendor's PEM public keys, which verify licences."`
	LicenseHard bool   `help:"Deny agents and nodes past a licence's caps. Unset: only alert."`

	EventRetentionDays    int    `default:"30" help:"How long raw events stay in PostgreSQL, and how late one may come."`
	RollupRetentionMonths int    `default:"24" help:"How long rollups, alerts and suggestions stay."`
	Archive               string `placeholder:"PATH" help:"A folder or s3://bucket/prefix for older events, as Parquet. Unset: they stay in PostgreSQL."`
	S3Endpoint            string `name:"s3-endpoint" placeholder:"URL" help:"The bucket's service. Unset: AWS_ENDPOINT_URL, or Amazon's."`
	S3Region              string `name:"s3-region" placeholder:"REGION" help:"The bucket's region. Unset: AWS_REGION, AWS_DEFAULT_REGION, or what it says."`
	S3AccessKey           string `name:"s3-access-key" placeholder:"ID" help:"The bucket's access key. Unset: AWS_ACCESS_KEY_ID."`
	S3SecretKey           string `name:"s3-secret-key" placeholder:"SECRET" help:"Its secret. Unset: AWS_SECRET_ACCESS_KEY."`
	S3SecretKeyFile       string `name:"s3-secret-key-file" placeholder:"FILE" help:"File that holds --s3-secret-key."`

	HQURL       string        `name:"hq-url" placeholder:"URL" help:"Sync daily totals to the quotaweir at this https:// address."`
	HQToken     string        `name:"hq-token" placeholder:"TOKEN" help:"Its token, or TENANT=TOKEN,TENANT=TOKEN to sync only those tenants."`
	HQTokenFile string        `name:"hq-token-file" placeholder:"FILE" help:"File that holds --hq-token."`
	HQCert      string        `name:"hq-cert" placeholder:"FILE" help:"PEM certificate to show it."`
	HQKey       string        `name:"hq-key" placeholder:"FILE" help:"PEM private key of --hq-cert."`
	HQCA        string        `name:"hq-ca" placeholder:"FILE" help:"PEM authorities that sign its certificate. Unset: the system's."`
	HQInterval  time.Duration `name:"hq-interval" default:"5m" help:"How often to sync."`
}

func (f *eventFlags) apply(p *process, config *ledger.Config) (err error) {
	if config.Postgres == "" {
		if f.WebhookURL+f.LicenseKey+f.Archive+f.HQURL != "" || f.LicenseHard {
			return errors.New("webhooks, licences, the archive and headquarters are the ledger's: they need --postgres")
		}
		return nil
	}
	switch {
	case f.EventRetentionDays < 1 || f.RollupRetentionMonths < 1 || f.HQInterval <= 0:
		return errors.New("--event-retention-days, --rollup-retention-months and --hq-interval must be above 0")
	case f.LicenseHard && f.LicenseKey == "":
		return errors.New("--license-hard needs --license-key")
	}
	config.Webhook.URL = f.WebhookURL
	if config.Webhook.Secret, err = (secret{"webhook-secret", f.WebhookSecret, f.WebhookSecretFile}).read(); err != nil {
		return err
	}
	if config.Licensing.Hard = f.LicenseHard; f.LicenseKey != "" {
		parse := func(files [][]byte) ([]ed25519.PublicKey, error) { return license.ParsePublicKeys(files[0]) }
		if config.Licensing.Keys, _, err = load(parse, f.LicenseKey); err != nil {
			return fmt.Errorf("--license-key: %w", err)
		}
	}
	config.Retention = ledger.Retention{
		EventDays: f.EventRetentionDays, RollupMonths: f.RollupRetentionMonths,
		Archive: f.Archive, S3Endpoint: f.S3Endpoint, S3Region: f.S3Region, S3AccessKey: f.S3AccessKey,
	}
	if config.Retention.S3SecretKey, err = (secret{"s3-secret-key", f.S3SecretKey, f.S3SecretKeyFile}).read(); err != nil {
		return err
	}
	if f.HQURL != "" {
		config.Headquarters, err = f.headquarters(p)
	}
	return err
}

func (f *eventFlags) headquarters(p *process) (h ledger.Headquarters, err error) {
	token, err := secret{"hq-token", f.HQToken, f.HQTokenFile}.read()
	if err != nil {
		return h, err
	}
	if token == "" || f.HQCert == "" || f.HQKey == "" {
		return h, errors.New("--hq-url needs --hq-token, --hq-cert and --hq-key")
	}
	own, err := reread(p.ctx, p.log, "--hq-cert, --hq-key", parseTLS, f.HQCert, f.HQKey)
	if err != nil {
		return h, err
	}
	h = ledger.Headquarters{URL: f.HQURL, Tokens: parseHQTokens(token), Interval: f.HQInterval, TLS: &tls.Config{
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own().Certificates[0], nil },
	}}
	if f.HQCA != "" {
		if h.TLS.RootCAs, _, err = load(parseAuthorities, f.HQCA); err != nil {
			return h, fmt.Errorf("--hq-ca: %w", err)
		}
	}
	return h, nil
}

// parseHQTokens tells a list from an admin token, which may hold any character, by the prefix of tenants' tokens.
func parseHQTokens(text string) map[string]string {
	if !strings.Contains(text, "=qwt_") {
		return map[string]string{"": text}
	}
	tokens := map[string]string{}
	for pair := range strings.SplitSeq(text, ",") {
		if tenant, token, ok := strings.Cut(strings.TrimSpace(pair), "="); ok {
			tokens[tenant] = token
		}
	}
	return tokens
}
