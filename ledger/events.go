package ledger

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/alert"
	"github.com/quotaweir/quotaweir/ledger/internal/archive"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/hq"
	"github.com/quotaweir/quotaweir/ledger/internal/ingest"
	"github.com/quotaweir/quotaweir/ledger/internal/licensing"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/webhook"
)

// Webhook is where alerts go. The zero value sends none.
type Webhook struct {
	URL string
	// Secret signs each message as Standard Webhooks says. It is base64, with or without "whsec_" before it.
	Secret string
}

// Licensing says how licences are checked. The zero value accepts none.
type Licensing struct {
	// Keys are the vendor's.
	Keys []ed25519.PublicKey
	// Hard denies agents and nodes past a cap, and ends a licence's features with it.
	Hard bool
}

// Retention says how long usage events and their rollups are kept.
type Retention struct {
	// EventDays defaults to 30 and is at most 34. RollupMonths defaults to 24.
	EventDays, RollupMonths int
	// Archive is a folder, or s3://bucket/prefix, for days past EventDays. Without one they stay in PostgreSQL.
	Archive string
	// What is left empty of these comes from the usual AWS_ environment variables, and from nowhere else.
	S3Endpoint, S3Region, S3AccessKey, S3SecretKey string
}

// Headquarters is another quotaweir that gets daily totals. The zero value syncs nothing.
type Headquarters struct {
	// URL is its HTTPS address.
	URL string
	// Tokens are its tokens by tenant. The one under "" serves the others; without it they are not synced.
	Tokens map[string]string
	// TLS must have a client certificate.
	TLS *tls.Config
	// Interval defaults to 5 minutes.
	Interval time.Duration
}

// installEvents adds usage events, alerts and licences.
func installEvents(c *core.Core, config Config) (err error) {
	var endpoint *webhook.Endpoint
	if config.Webhook != (Webhook{}) {
		if endpoint, err = webhook.New(config.Webhook.URL, config.Webhook.Secret); err != nil {
			return err
		}
	}
	if config.Licensing.Hard && len(config.Licensing.Keys) == 0 {
		return errors.New("a hard licence needs the vendor's key")
	}
	retention, err := installRetention(c, config.Retention)
	if err != nil {
		return err
	}
	alert.Install(c, endpoint)
	ingest.Install(c, licensing.Install(c, config.Licensing.Keys, config.Licensing.Hard), retention)
	return installSync(c, config.Headquarters)
}

// installRetention returns how long raw events are kept.
func installRetention(c *core.Core, r Retention) (keep time.Duration, err error) {
	days, months := cmp.Or(r.EventDays, 30), cmp.Or(r.RollupMonths, 24)
	// A replacement takes its event out of the rollups, and a late event needs its window's
	// total, so both must still be there. The ledger keeps such a total for 35 days.
	if days < 1 || days > 34 || months > 1200 || months*28 < days+2 {
		return 0, errors.New("raw events must be kept from 1 to 34 days, and rollups for longer, up to 1,200 months")
	}
	var to *archive.Archive
	if r.Archive != "" {
		s3 := archive.S3{Endpoint: r.S3Endpoint, Region: r.S3Region, AccessKey: r.S3AccessKey, SecretKey: r.S3SecretKey}
		if to, err = archive.Open(r.Archive, s3); err != nil {
			return 0, err
		}
		watchArchive(c, to)
	}
	keep = time.Duration(days) * 24 * time.Hour
	alone(c, "retention", time.Hour, func(ctx context.Context) (err error) {
		now := c.Now()
		if to != nil {
			// A day's peaks can be counted only while its events are here.
			if err = rollup.SettleAll(ctx, c.DB); err == nil {
				err = rawevents.Retire(ctx, c.DB, to, now.Add(-keep))
			}
		}
		return errors.Join(err, c.DB.System(ctx, func(tx pgx.Tx) error {
			before := now.AddDate(0, -months, 0)
			return errors.Join(rollup.Expire(ctx, tx, before, now.Add(-keep)), alert.Expire(ctx, tx, before, now), licensing.Expire(ctx, tx, now))
		}))
	})
	return keep, nil
}

func installSync(c *core.Core, h Headquarters) error {
	if h.URL == "" {
		return nil
	}
	if h.Interval < 0 {
		return errors.New("the interval of the sync to headquarters is negative")
	}
	sender, err := hq.NewSender(c.DB, h.URL, h.Tokens, h.TLS)
	if err == nil {
		alone(c, "sync to headquarters", cmp.Or(h.Interval, 5*time.Minute), func(ctx context.Context) error {
			return errors.Join(rollup.SettleAll(ctx, c.DB), sender.Sync(ctx))
		})
	}
	return err
}

// alone adds a job that runs on one replica at a time.
func alone(c *core.Core, name string, interval time.Duration, run func(context.Context) error) {
	c.Jobs = append(c.Jobs, core.Job{Name: name, Interval: interval, Run: func(ctx context.Context) error { return c.DB.Alone(ctx, name, run) }})
}
