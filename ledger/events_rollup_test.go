package ledger_test

import (
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

type meterSums = map[string]float64

func march(day, hour, minute int) time.Time {
	return time.Date(2026, 3, day, hour, minute, 0, 0, time.UTC)
}

func marchStamp(day, hour int) *timestamppb.Timestamp { return timestamppb.New(march(day, hour, 0)) }

func TestADayOf23HoursRollsUp(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{"timezone": "America/New_York"})
	var events []doc
	for at := march(7, 5, 30); at.Before(march(10, 4, 0)); at = at.Add(time.Hour) {
		events = append(events, eventtest.New("acme", at.String(), at).Set("metrics.cpu_seconds", 0.1))
	}
	s.report(events...)
	day := func(date string, start *timestamppb.Timestamp, jobs, cpu float64) *pb.Rollup {
		return &pb.Rollup{
			Date: date, Start: start, Meters: meterSums{"cpu_seconds": cpu}, Jobs: jobs, JobsSucceeded: jobs,
			ActiveSeats: 1, ActiveNodes: 1, PeakConcurrentJobs: 1,
		}
	}
	s.wantRollups("tenant=acme", day("2026-03-07", marchStamp(7, 5), 24, 2.4), day("2026-03-08", marchStamp(8, 5), 23, 2.3), day("2026-03-09", marchStamp(9, 4), 24, 2.4))

	const hours = "/v1/usage/rollups?tenant=acme&period=hourly&from=2026-03-08&to=2026-03-09&page_size=20"
	first := ask(s, hours, nil, &pb.ListRollupsResponse{})
	second := ask(s, hours+"&page_token="+first.GetNextPageToken(), nil, &pb.ListRollupsResponse{})
	if len(first.GetRollups()) != 20 || len(second.GetRollups()) != 3 || second.GetNextPageToken() != "" ||
		!second.GetRollups()[2].GetStart().AsTime().Equal(march(9, 3, 0)) {
		t.Errorf("the hours of 8 March: %v, then %v", first, second)
	}
	daily := ask(s, "/v1/usage/daily?tenant=acme&meter=cpu_seconds&from=2026-03-08&to=2026-03-09", nil, &pb.UsageSeries{}).GetRollups()
	if len(daily) != 1 || daily[0].GetMeters()["cpu_seconds"] != 2.3 {
		t.Errorf("/v1/usage/daily has %v", daily)
	}
}

func TestReplacementsCorrectPeaksSeatsAndNodes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	job := func(id, node, agentType string, start, end time.Time, ram float64) doc {
		return eventtest.New("acme", id, end).Set("job.started_at", start).Set("metrics", doc{"cpu_seconds": 9e12, "ram_mb_peak": ram}).
			Set("node.node_id", node).Set("agent", doc{"agent_id": id, "agent_type": agentType})
	}
	s.report(
		job("a", "n1", "coder", march(8, 1, 0), march(8, 2, 10), 100),
		job("b", "n1", "coder", march(8, 2, 10), march(8, 2, 20), 50).Set("job.status", "failed"), // starts as a ends
		job("c", "n2", "tester", march(8, 1, 30), march(8, 2, 30), 900).Set("job.status", "running"))
	s.wantRollups("tenant=acme", &pb.Rollup{
		Date: "2026-03-08", Start: marchStamp(8, 0), Meters: meterSums{"cpu_seconds": 27e12, "ram_mb_peak": 900},
		Jobs: 3, JobsSucceeded: 1, JobsFailed: 1, ActiveSeats: 3, ActiveNodes: 2, PeakConcurrentJobs: 2,
	})

	// c ends two days later, a corrects itself within its hour, and a late job overlaps both.
	s.report(
		job("c", "n2", "tester", march(8, 1, 30), march(10, 1, 0), 950),
		job("a", "n1", "coder", march(8, 1, 0), march(8, 2, 10), 20).Set("observed_at", march(8, 2, 15)),
		job("d", "n1", "tester", march(8, 1, 45), march(8, 1, 46), 1))
	s.wantRollups("tenant=acme",
		&pb.Rollup{
			Date: "2026-03-08", Start: marchStamp(8, 0), Meters: meterSums{"cpu_seconds": 27e12, "ram_mb_peak": 50},
			Jobs: 3, JobsSucceeded: 2, JobsFailed: 1, ActiveSeats: 3, ActiveNodes: 1, PeakConcurrentJobs: 3,
		},
		&pb.Rollup{Date: "2026-03-09", Start: marchStamp(9, 0), PeakConcurrentJobs: 1},
		&pb.Rollup{
			Date: "2026-03-10", Start: marchStamp(10, 0), Meters: meterSums{"cpu_seconds": 9e12, "ram_mb_peak": 950},
			Jobs: 1, JobsSucceeded: 1, ActiveSeats: 1, ActiveNodes: 1, PeakConcurrentJobs: 1,
		})
	coders := meterSums{"cpu_seconds": 18e12, "ram_mb_peak": 50}
	s.wantRollups("tenant=acme&period=hourly&from=2026-03-08T02:00:00Z&to=2026-03-09&group_by=node_id,agent_type",
		&pb.Rollup{Start: marchStamp(8, 2), NodeId: "n1", AgentType: "coder", Meters: coders, Jobs: 2, JobsSucceeded: 1, JobsFailed: 1})
	s.wantRollups("tenant=acme&period=total&node_id=n1&group_by=agent_type",
		&pb.Rollup{AgentType: "coder", Meters: coders, Jobs: 2, JobsSucceeded: 1, JobsFailed: 1},
		&pb.Rollup{AgentType: "tester", Meters: meterSums{"cpu_seconds": 9e12, "ram_mb_peak": 1}, Jobs: 1, JobsSucceeded: 1})

	s.refused(siteAdmin, "/v1/usage/rollups?tenant=acme&group_by=job", nil, 400, "group_by")
	s.refused(siteAdmin, "/v1/usage/rollups?tenant=acme&period=weekly", nil, 400, "period")
	s.refused(siteAdmin, "/v1/usage/rollups?tenant=acme&from=2026-03-09&to=2026-03-08", nil, 400, "from")
}

func TestHeartbeatsCountSeatsAndNodes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	for _, beat := range [][2]string{{"a1", "n1"}, {"a2", "n1"}, {"a3", "n2"}, {"a1", "n1"}} {
		s.heartbeat("acme", beat[0], beat[1])
	}
	s.wantRollups("tenant=acme", &pb.Rollup{Date: "2026-03-10", Start: marchStamp(10, 0), ActiveSeats: 3, ActiveNodes: 2})
	s.pass(23 * time.Hour)
	s.heartbeat("acme", "a3", "n2")
	s.pass(2 * time.Hour)
	if m := ask(s, "/v1/members?tenant=acme", nil, &pb.ListMembersResponse{}); m.GetActiveSeats() != 1 || m.GetActiveNodes() != 1 || m.GetMembers()[0].GetId() != "n2" {
		t.Errorf("a day later: %v", m)
	}
}
