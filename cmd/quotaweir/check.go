package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

type checkCmd struct {
	Attributes []string           `arg:"" optional:"" sep:"none" name:"name=value" help:"The request's attributes."`
	Domain     string             `help:"The policy's domain. Needed if several are loaded."`
	Cost       *float64           `placeholder:"AMOUNT" help:"The amount of the default meter. Unset: the policy's."`
	Usage      map[string]float64 `placeholder:"METER=AMOUNT" mapsep:"," help:"Amounts of other meters."`
	Explain    bool               `help:"Show each limit: why it applied or not, and its key."`
	Charge     bool               `help:"Charge the request. Without this it is a dry run."`

	APIToken     string      `name:"api-token" placeholder:"TOKEN" help:"The server's API token."`
	APITokenFile string      `name:"api-token-file" placeholder:"FILE" help:"File that holds --api-token."`
	Remote       remoteFlags `embed:""`
}

func (*checkCmd) Help() string {
	return "Exits 0 for allow and delay, 2 for deny, and 1 if there is no decision."
}

func (c *checkCmd) Run(ctx context.Context, std streams) error {
	attributes, err := parsePairs(c.Attributes)
	if err != nil {
		return err
	}
	return c.Remote.call(ctx, secret{"api-token", c.APIToken, c.APITokenFile}, func(ctx context.Context, conn grpc.ClientConnInterface) error {
		r, err := pb.NewQuotaServiceClient(conn).CheckQuota(ctx, &pb.CheckQuotaRequest{
			Domain: c.Domain, Attributes: attributes, Cost: c.Cost, Usage: c.Usage, Explain: c.Explain,
			DryRun: !c.Charge, NoReport: c.Charge,
		})
		if err != nil {
			return err
		}
		err = c.Remote.show(std.out, r, func(w io.Writer) {
			c.showDecision(w, r)
			showLimits(w, r)
		})
		if err == nil && r.GetDecision() == pb.Decision_DECISION_DENY {
			return exitCode(2)
		}
		return err
	})
}

func (c *checkCmd) showDecision(w io.Writer, r *pb.CheckQuotaResponse) {
	parts := []string{strings.ToLower(strings.TrimPrefix(r.GetDecision().String(), "DECISION_"))}
	add := func(when bool, format string, args ...any) {
		if when {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	add(r.GetDelay() != nil, "wait %v", r.GetDelay().AsDuration().Round(time.Millisecond))
	add(r.GetLimitName() != "", "limit %s", r.GetLimitName())
	add(r.GetReason() != "", "%s", r.GetReason())
	add(r.GetRetryAfter() != nil, "retry after %v", r.GetRetryAfter().AsDuration().Round(time.Millisecond))
	add(r.GetFallbackModel() != "", "use model %s", r.GetFallbackModel())
	add(r.GetMaxConcurrency() > 0, "at most %d at once", r.GetMaxConcurrency())
	add(len(r.GetWarnings()) > 0, "warning from %s", strings.Join(r.GetWarnings(), " and "))
	add(r.GetBypassed(), "not metered")
	add(r.GetDecision() == pb.Decision_DECISION_ALLOW && !r.GetBypassed() && !r.GetDegraded() && len(r.GetLimits()) == 0, "no limit applies")
	add(r.GetDegraded(), "degraded: the store did not answer")
	line := strings.Join(parts, ", ")
	if !c.Charge {
		line += " (dry run: --charge counts it)"
	}
	fmt.Fprintln(w, line)
	if r.GetDetail() != "" {
		fmt.Fprintln(w, r.GetDetail())
	}
}

func showLimits(w io.Writer, r *pb.CheckQuotaResponse) {
	if len(r.GetLimits()) > 0 {
		fmt.Fprintln(w, "\nLIMIT\tMETER\tCOST\tUSED\tSIZE\tREMAINING\tRESETS")
	}
	for _, l := range r.GetLimits() {
		name := l.GetName()
		if l.GetShadow() {
			name += " (shadow)"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", name, l.GetMeter(), showAmount(l.GetAmount()),
			showAmount(l.GetUsed()), showAmount(l.GetLimit()), showAmount(l.GetRemaining()), showTime(l.GetResetAt()))
	}
	if len(r.GetExplanation()) > 0 {
		fmt.Fprintln(w, "\nLIMIT\tAPPLIES\tWHY")
	}
	for _, e := range r.GetExplanation() {
		switch {
		case !e.GetApplied():
			fmt.Fprintf(w, "%s\tno\t%s\n", e.GetName(), e.GetWhyNot())
		case len(e.GetKey()) == 0:
			fmt.Fprintf(w, "%s\tyes\tit matches, with one counter for all\n", e.GetName())
		default:
			fmt.Fprintf(w, "%s\tyes\tit matches, with the key %s\n", e.GetName(), showPairs(e.GetKey()))
		}
	}
}
