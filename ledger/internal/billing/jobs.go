package billing

import (
	"context"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

var endOfTime = time.Date(9999, time.January, 1, 0, 0, 0, 0, time.UTC)

func (s *service) ListJobs(ctx context.Context, r *quotaweirv1.ListJobsRequest) (*quotaweirv1.ListJobsResponse, error) {
	out := new(quotaweirv1.ListJobsResponse)
	return out, s.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		page, err := rpc.PageOf(r)
		if err != nil {
			return err
		}
		zone, err := rollup.Zone(ctx, tx, c.Tenant)
		if err != nil {
			return err
		}
		args, err := jobFilter(r, page, zone)
		if err != nil {
			return err
		}
		args["tenant"] = c.Tenant
		rows, _ := tx.Query(ctx, `SELECT correlation_id, status, started_at, ended_at, at, agent_id, agent_type, node_id, scope, model,
			meters, event FROM events WHERE tenant = @tenant AND at >= @from AND at < @to AND (started_at, correlation_id) < (@started, @id)
				AND @status IN ('', status) AND @node IN ('', node_id) AND @type IN ('', agent_type)
			ORDER BY started_at DESC, correlation_id DESC LIMIT @limit`, args)
		jobs, err := pgx.CollectRows(rows, scanJob)
		out.Jobs, out.NextPageToken = rpc.Cut(page, jobs, func(j *quotaweirv1.Job) string {
			return j.StartedAt.AsTime().Format(time.RFC3339Nano) + " " + j.CorrelationId
		})
		return err
	})
}

func jobFilter(r *quotaweirv1.ListJobsRequest, page rpc.Page, zone *time.Location) (pgx.NamedArgs, error) {
	if status := r.GetStatus(); status != "" {
		if err := rpc.OneOf("status", status, event.Running, event.Succeeded, event.Failed, event.Canceled); err != nil {
			return nil, err
		}
	}
	from, err := rpc.Time("from", r.GetFrom(), zone, time.Time{})
	if err != nil {
		return nil, err
	}
	to, err := rpc.Time("to", r.GetTo(), zone, endOfTime)
	if err != nil {
		return nil, err
	}
	if !from.Before(to) {
		return nil, rpc.Invalid("from", "must be before to, which is left out")
	}
	text, id, _ := strings.Cut(page.After, " ")
	started, err := rpc.Time("page_token", text, time.UTC, endOfTime)
	return pgx.NamedArgs{
		"from": from, "to": to, "started": started, "id": id, "limit": page.Limit(),
		"status": r.GetStatus(), "node": r.GetNodeId(), "type": r.GetAgentType(),
	}, err
}

func scanJob(row pgx.CollectableRow) (*quotaweirv1.Job, error) {
	var (
		j                  quotaweirv1.Job
		started, ended, at *time.Time
		meters             event.Meters
		text               []byte
		signed             struct {
			Job struct {
				ID string `json:"job_id"`
			} `json:"job"`
		}
	)
	err := row.Scan(&j.CorrelationId, &j.Status, &started, &ended, &at, &j.AgentId, &j.AgentType, &j.NodeId,
		&j.Scope, &j.Model, &meters, &text)
	if err == nil {
		err = json.Unmarshal(text, &signed)
	}
	j.JobId, j.StartedAt, j.EndedAt, j.Time = signed.Job.ID, rpc.Timestamp(started), rpc.Timestamp(ended), rpc.Timestamp(at)
	j.Meters, j.Exact = rpc.Floats(meters), make(map[string]string, len(meters))
	for name, a := range meters {
		j.Exact[name] = a.String()
	}
	return &j, err
}
