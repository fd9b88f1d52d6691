package hq

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/encoding/protojson"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
)

// Sender sends changed days to headquarters.
type Sender struct {
	db     *db.DB
	url    string
	tokens map[string]string
	client *http.Client
}

// NewSender checks the settings. tokens are headquarters' tokens by tenant; the one under "" serves the rest.
func NewSender(d *db.DB, address string, tokens map[string]string, config *tls.Config) (*Sender, error) {
	switch u, err := url.Parse(address); {
	case err != nil || u.Scheme != "https" || u.Host == "":
		return nil, errors.New("the URL of headquarters must start with https://")
	case config == nil || len(config.Certificates) == 0 && config.GetClientCertificate == nil:
		return nil, errors.New("a sync to headquarters needs a client certificate")
	case len(tokens) == 0:
		return nil, errors.New("a sync to headquarters needs a token")
	}
	return &Sender{db: d, url: strings.TrimRight(address, "/") + "/v1/ingest/rollups", tokens: tokens, client: &http.Client{
		Timeout:       30 * time.Second,
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: config, IdleConnTimeout: 30 * time.Second},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// Sync sends every day that headquarters has not confirmed. A tenant that it refuses does not hold up the others.
func (s *Sender) Sync(ctx context.Context) error {
	var (
		source  string
		tenants []string
	)
	err := s.db.System(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `SELECT id, ARRAY(SELECT DISTINCT tenant FROM days WHERE NOT synced) FROM installation`).Scan(&source, &tenants)
	})
	for _, tenant := range tenants {
		token := cmp.Or(s.tokens[tenant], s.tokens[""])
		if token == "" {
			continue
		}
		failed := s.syncTenant(ctx, source, tenant, token)
		if _, unreachable := errors.AsType[*url.Error](failed); unreachable {
			return failed
		}
		if failed != nil && err == nil {
			err = fmt.Errorf("tenant %s: %w", tenant, failed)
		}
	}
	return err
}

func (s *Sender) syncTenant(ctx context.Context, source, tenant, token string) error {
	for after := "1969-01-01"; ; {
		days, err := s.unsynced(ctx, tenant, after)
		if err != nil || len(days) == 0 {
			return err
		}
		if err := s.post(ctx, token, &quotaweirv1.IngestRollupsRequest{Tenant: tenant, Source: source, Days: days}); err != nil {
			return err
		}
		if err := s.confirm(ctx, tenant, days); err != nil {
			return err
		}
		after = days[len(days)-1].GetDate()
	}
}

func (s *Sender) unsynced(ctx context.Context, tenant, after string) (days []*quotaweirv1.SyncedDay, err error) {
	err = s.db.Tenant(ctx, tenant, func(tx pgx.Tx) error {
		rows, _ := tx.Query(ctx, `SELECT to_char(day, 'YYYY-MM-DD'), revision, (SELECT jsonb_object_agg(key, value) FROM jsonb_each_text(meters)),
			jobs, succeeded, failed, seats, nodes, peak_jobs
			FROM days WHERE tenant = $1 AND NOT synced AND day > $2::text::date ORDER BY day LIMIT $3`, tenant, after, batchDays)
		days, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (*quotaweirv1.SyncedDay, error) {
			d := new(quotaweirv1.SyncedDay)
			return d, row.Scan(&d.Date, &d.Revision, &d.Meters, &d.Jobs, &d.JobsSucceeded, &d.JobsFailed, &d.ActiveSeats, &d.ActiveNodes, &d.PeakConcurrentJobs)
		})
		return err
	})
	return days, err
}

func (s *Sender) post(ctx context.Context, token string, r *quotaweirv1.IngestRollupsRequest) error {
	body, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(r)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := s.client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(io.LimitReader(resp.Body, 1<<10))
	// A proxy's own 200 must not pass for a confirmation.
	if resp.StatusCode != http.StatusOK || !bytes.Contains(text, []byte(`"stored"`)) {
		return fmt.Errorf("headquarters answered %d: %.300s", resp.StatusCode, bytes.TrimSpace(text))
	}
	return nil
}

// confirm marks the days that have not changed since they were read.
func (s *Sender) confirm(ctx context.Context, tenant string, days []*quotaweirv1.SyncedDay) error {
	return s.db.Tenant(ctx, tenant, func(tx pgx.Tx) error {
		if err := rawevents.Lock(ctx, tx, tenant); err != nil {
			return err
		}
		var batch pgx.Batch
		for _, d := range days {
			batch.Queue(`UPDATE days SET synced = true WHERE tenant = $1 AND day = $2::text::date AND source = '' AND revision = $3`, tenant, d.GetDate(), d.GetRevision())
		}
		return tx.SendBatch(ctx, &batch).Close()
	})
}
