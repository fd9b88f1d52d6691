package main

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"fmt"
	"time"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/license"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

const licenseColumns = "org plan expires_at active_seats seats active_nodes nodes features hard"

type licenseCmd struct {
	Keygen   licenseKeygenCmd   `cmd:"" help:"Write a vendor's key pair: NAME.key, to keep secret, and NAME.pub, for --license-key."`
	Issue    licenseIssueCmd    `cmd:"" help:"Print a signed licence."`
	Activate licenseActivateCmd `cmd:"" help:"Give a licence to its org on a running ledger."`
	Show     licenseShowCmd     `cmd:"" help:"Show an org's licence, and how much of it is in use."`
}

type licenseKeygenCmd struct {
	Name  string `arg:"" help:"The files' path, less .key and .pub."`
	Force bool   `help:"Replace files that exist."`
}

func (c *licenseKeygenCmd) Run(std streams) error {
	return (&tokenKeygenCmd{Name: c.Name, Algorithm: "EdDSA", Force: c.Force}).Run(std)
}

type licenseIssueCmd struct {
	Key       string   `required:"" placeholder:"FILE" help:"The vendor's private key."`
	Org       string   `required:"" help:"The org's id."`
	Plan      string   `help:"The plan of the org's tenants. Unset: they keep theirs."`
	Seats     int32    `placeholder:"N" help:"The most active agents. Unset: no cap."`
	Nodes     int32    `placeholder:"N" help:"The most active nodes. Unset: no cap."`
	Features  []string `placeholder:"NAME" help:"Features granted beside the plan's."`
	NotBefore string   `placeholder:"WHEN" help:"When it starts, written as for --expires. Unset: now."`
	Expires   string   `default:"365d" placeholder:"WHEN" help:"A date (its start in UTC), an RFC 3339 time, or a duration from now. The default is 365d."`
	ID        string   `name:"id" help:"The licence's id. Unset: a random one."`
}

func (c *licenseIssueCmd) Run(std streams) error {
	key, _, err := load(func(files [][]byte) (ed25519.PrivateKey, error) { return license.ParsePrivateKey(files[0]) }, c.Key)
	if err != nil {
		return fmt.Errorf("--key: %w", err)
	}
	l := license.License{ID: cmp.Or(c.ID, rand.Text()), Org: c.Org, Plan: c.Plan, Issued: time.Now(), Seats: c.Seats, Nodes: c.Nodes, Features: c.Features}
	if l.NotBefore, err = parseWhen("not-before", cmp.Or(c.NotBefore, "0s"), l.Issued); err != nil {
		return err
	}
	if l.Expires, err = parseWhen("expires", c.Expires, l.Issued); err != nil {
		return err
	}
	text, err := license.Issue(&l, key)
	if err == nil {
		fmt.Fprintln(std.out, text)
	}
	return err
}

func parseWhen(flag, text string, now time.Time) (time.Time, error) {
	for _, layout := range []string{time.DateOnly, time.RFC3339} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	after, err := yamldoc.ParseDuration(text)
	if err != nil {
		return now, fmt.Errorf("--%s: %q is not a date such as 2027-01-31, an RFC 3339 time or a duration such as 90d", flag, text)
	}
	return now.Add(after), nil
}

type licenseActivateCmd struct {
	File   string       `arg:"" help:"The file that holds the licence."`
	Client ledgerClient `embed:""`
}

func (c *licenseActivateCmd) Run(ctx context.Context, std streams) error {
	text, _, err := load(parseSecret, c.File)
	if err != nil {
		return err
	}
	return callLedger(ctx, &c.Client, std, map[string]string{"license": text}, licenseColumns, pb.NewLicenseServiceClient, pb.LicenseServiceClient.ActivateLicense)
}

type licenseShowCmd struct {
	Org    string       `arg:"" optional:"" json:"org" help:"The org's id. A tenant's token needs none."`
	Client ledgerClient `embed:"" json:"-"`
}

func (c *licenseShowCmd) Run(ctx context.Context, std streams) error {
	return callLedger(ctx, &c.Client, std, c, licenseColumns, pb.NewLicenseServiceClient, pb.LicenseServiceClient.GetLicense)
}
