package licensing

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// activeFor is how long an agent or a node keeps its place after it was last heard of.
const activeFor = 24 * time.Hour

// Seen notes the agents and nodes of a tenant's events, and reports whether one
// of them has just become active. Those take the last places, in the events' order.
func Seen(ctx context.Context, tx pgx.Tx, tenant string, events []*event.Event, now time.Time) (newcomers bool, err error) {
	var (
		kinds, ids []string
		times      []time.Time
	)
	position := map[[2]string]int{}
	since := now.Add(-activeFor)
	for _, e := range events {
		for _, member := range [...][2]string{{seats.kind, e.AgentID}, {nodes.kind, e.NodeID}} {
			if i, known := position[member]; !known && e.At.After(since) {
				position[member] = len(ids)
				kinds, ids, times = append(kinds, member[0]), append(ids, member[1]), append(times, e.At)
			} else if known && e.At.After(times[i]) {
				times[i] = e.At
			}
		}
	}
	if len(ids) == 0 {
		return false, nil
	}
	err = tx.QueryRow(ctx, `
		WITH heard AS (
			SELECT h.*, (SELECT last_seen FROM members WHERE tenant = $1 AND kind = h.kind AND id = h.id AND last_seen > $5) AS before
			FROM unnest($2::text[], $3::text[], $4::timestamptz[]) AS h (kind, id, at)
		), noted AS (
			INSERT INTO members AS m SELECT $1, kind, id, nextval('member_turns'), at FROM heard WHERE before IS NULL OR at > before + '1 minute'
			ON CONFLICT (tenant, kind, id) DO UPDATE
			SET last_seen = excluded.last_seen, turn = CASE WHEN m.last_seen > $5 THEN m.turn ELSE excluded.turn END
		)
		SELECT bool_or(before IS NULL) FROM heard`, tenant, kinds, ids, times, since).Scan(&newcomers)
	return newcomers, err
}

// Expire forgets the members that have long been silent.
func Expire(ctx context.Context, tx pgx.Tx, now time.Time) error {
	_, err := tx.Exec(ctx, `DELETE FROM members WHERE ctid = ANY (ARRAY(SELECT ctid FROM members WHERE last_seen < $1 FOR UPDATE SKIP LOCKED))`, now.Add(-2*activeFor))
	return err
}

func (s *Service) ListMembers(ctx context.Context, r *quotaweirv1.ListMembersRequest) (*quotaweirv1.ListMembersResponse, error) {
	out := &quotaweirv1.ListMembersResponse{}
	return out, s.core.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		since := s.core.Now().Add(-activeFor)
		key := func(m *quotaweirv1.Member) string { return m.GetKind() + m.GetId() }
		out.Members, out.NextPageToken, err = rpc.List(ctx, tx, r, scanMember, key, `
			SELECT kind, id, last_seen, coalesce(id <> ALL (ids), false) FROM members LEFT JOIN admissions USING (tenant, kind)
			WHERE tenant = $3 AND last_seen > $4 AND kind || id > $1 ORDER BY kind || id LIMIT $2`, c.Tenant, since)
		if err != nil {
			return err
		}
		return tx.QueryRow(ctx, `SELECT count(*) FILTER (WHERE kind = 'seat'), count(*) FILTER (WHERE kind = 'node')
			FROM members WHERE tenant = $1 AND last_seen > $2`, c.Tenant, since).Scan(&out.ActiveSeats, &out.ActiveNodes)
	})
}

func scanMember(row pgx.Row) (*quotaweirv1.Member, error) {
	var (
		m    quotaweirv1.Member
		seen time.Time
	)
	err := row.Scan(&m.Kind, &m.Id, &seen, &m.OverCap)
	m.LastSeen = timestamppb.New(seen)
	return &m, err
}
