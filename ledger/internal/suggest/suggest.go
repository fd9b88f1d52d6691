// Package suggest works out what would relieve a tenant, and keeps the suggestions.
package suggest

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const (
	upgradeTier   = "upgrade_tier"
	enableFeature = "enable_feature"
	tunePipeline  = "tune_pipeline"
)

// The states that a tenant can choose.
const (
	Accepted  = "accepted"
	Dismissed = "dismissed"
)

// quietFor is how long advice that was accepted or dismissed is not given again.
const quietFor = 30 * 24 * time.Hour

// put stores s, or gives fresh numbers to the open suggestion with the same subject.
func put(ctx context.Context, tx pgx.Tx, s *quotaweirv1.Suggestion, subject string, now time.Time) error {
	diffs, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(s.GetDiffs())
	if err != nil {
		return err
	}
	var batch pgx.Batch
	if s.GetKind() == upgradeTier {
		batch.Queue(`UPDATE suggestions SET state = 'superseded' WHERE tenant = $1 AND kind = $2 AND subject <> $3 AND state = 'open'`,
			s.GetTenant(), s.GetKind(), subject)
	}
	batch.Queue(`INSERT INTO suggestions AS s (id, tenant, kind, subject, from_plan, target_plan, rationale, diffs, created_at)
		SELECT $1, id, $3, $4, CASE WHEN $10 THEN plan END, $5, $6, $7, $8 FROM tenants
		WHERE id = $2 AND NOT EXISTS (SELECT FROM suggestions WHERE tenant = $2 AND kind = $3 AND subject = $4 AND decided_at > $9)
		ON CONFLICT (tenant, kind, subject) WHERE state = 'open' DO UPDATE
		SET (from_plan, target_plan, rationale, diffs) = (excluded.from_plan, $5, $6, $7) WHERE s.rationale <> $6`,
		rpc.NewID("suggestion"), s.GetTenant(), s.GetKind(), subject, s.GetTargetPlan(), s.GetRationale(), diffs,
		now, now.Add(-quietFor), s.GetKind() != tunePipeline)
	return tx.SendBatch(ctx, &batch).Close()
}

// Advice about a plan ends when the tenant leaves that plan.
const (
	stateNow = `CASE WHEN state = 'open' AND from_plan <> (SELECT plan FROM tenants t WHERE t.id = tenant) THEN 'superseded' ELSE state END`
	columns  = `id, tenant, kind, rationale, target_plan, diffs, ` + stateNow + `, created_at`
)

func scan(row pgx.Row) (*quotaweirv1.Suggestion, error) {
	s := &quotaweirv1.Suggestion{Diffs: new(quotaweirv1.SuggestionDiffs)}
	var (
		diffs   []byte
		created time.Time
	)
	if err := row.Scan(&s.SuggestionId, &s.Tenant, &s.Kind, &s.Rationale, &s.TargetPlan, &diffs, &s.State, &created); err != nil {
		return nil, err
	}
	s.CreatedAt = timestamppb.New(created)
	return s, protojson.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(diffs, s.GetDiffs())
}

// List returns a page of a tenant's suggestions, or with no tenant of all.
func List(ctx context.Context, tx pgx.Tx, tenant string, r *quotaweirv1.ListSuggestionsRequest) (*quotaweirv1.ListSuggestionsResponse, error) {
	state := cmp.Or(r.GetState(), "open")
	err := rpc.OneOf("state", state, "open", Accepted, Dismissed, "superseded", "all")
	if err != nil {
		return nil, err
	}
	out := &quotaweirv1.ListSuggestionsResponse{}
	out.Suggestions, out.NextPageToken, err = rpc.List(ctx, tx, r, scan, (*quotaweirv1.Suggestion).GetSuggestionId,
		`SELECT `+columns+` FROM suggestions WHERE ($1 = '' OR id < $1) AND ($3 = '' OR tenant = $3) AND $4 IN ('all', `+stateNow+`)
		ORDER BY id DESC LIMIT $2`, tenant, state)
	return out, err
}

// Decide records a tenant's answer to a suggestion.
func Decide(ctx context.Context, tx pgx.Tx, tenant, id, state string, now time.Time) (*quotaweirv1.Suggestion, error) {
	s, err := scan(tx.QueryRow(ctx, `UPDATE suggestions SET state = $3, decided_at = $4 WHERE id = $1 AND $2 IN ('', tenant)
		RETURNING `+columns, id, tenant, state, now))
	return s, rpc.OrNotFound(err, "suggestion_id", id)
}
