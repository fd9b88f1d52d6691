package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

type adminCmd struct {
	Set      adminSetCmd      `cmd:"" help:"Give one key of a limit a size of its own."`
	List     adminListCmd     `cmd:"" help:"List custom sizes."`
	Clear    adminClearCmd    `cmd:"" help:"Return a key to the policy's size."`
	Reset    adminResetCmd    `cmd:"" help:"Forget one key's current usage."`
	Busiest  adminBusiestCmd  `cmd:"" help:"List the keys that have used most of a limit."`
	Overview adminOverviewCmd `cmd:"" help:"Show a replica's policy, store and decisions."`

	AdminToken     string      `placeholder:"TOKEN" help:"The server's admin token."`
	AdminTokenFile string      `placeholder:"FILE" help:"File that holds --admin-token."`
	Remote         remoteFlags `embed:""`
}

type limitFlags struct {
	Domain string `help:"The limit's domain. Needed if several fit."`
	Name   string `help:"The limit's name. Needed if several fit."`
}

type counterArgs struct {
	Key   []string   `arg:"" optional:"" sep:"none" name:"name=value" help:"The values of the limit's key."`
	Limit limitFlags `embed:""`
}

// administer makes one call and prints its response.
func administer[R proto.Message](ctx context.Context, a *adminCmd, std streams, call func(context.Context, pb.AdminServiceClient) (R, error), text func(io.Writer, R)) error {
	return a.Remote.call(ctx, secret{"admin-token", a.AdminToken, a.AdminTokenFile}, func(ctx context.Context, conn grpc.ClientConnInterface) error {
		response, err := call(ctx, pb.NewAdminServiceClient(conn))
		if err != nil {
			return err
		}
		return a.Remote.show(std.out, response, func(w io.Writer) { text(w, response) })
	})
}

type adminSetCmd struct {
	Counter counterArgs `embed:""`
	Size    float64     `name:"limit" required:"" placeholder:"AMOUNT" help:"The quota, rate or concurrency for this key."`
}

func (c *adminSetCmd) Run(ctx context.Context, a *adminCmd, std streams) error {
	key, err := parsePairs(c.Counter.Key)
	if err != nil {
		return err
	}
	return administer(ctx, a, std, func(ctx context.Context, admin pb.AdminServiceClient) (*pb.SetCustomSizeResponse, error) {
		return admin.SetCustomSize(ctx, &pb.SetCustomSizeRequest{Domain: c.Counter.Limit.Domain, Name: c.Counter.Limit.Name, Key: key, Limit: &c.Size})
	}, func(w io.Writer, r *pb.SetCustomSizeResponse) { showSizes(w, r.GetCustomSize()) })
}

type adminListCmd struct {
	Limit limitFlags `embed:""`
}

func (c *adminListCmd) Run(ctx context.Context, a *adminCmd, std streams) error {
	return administer(ctx, a, std, func(ctx context.Context, admin pb.AdminServiceClient) (*pb.ListCustomSizesResponse, error) {
		all := &pb.ListCustomSizesResponse{}
		for request := (&pb.ListCustomSizesRequest{Domain: c.Limit.Domain, Name: c.Limit.Name}); ; {
			page, err := admin.ListCustomSizes(ctx, request)
			all.CustomSizes = append(all.CustomSizes, page.GetCustomSizes()...)
			if request.PageToken = page.GetNextPageToken(); request.PageToken == "" {
				return all, err
			}
		}
	}, func(w io.Writer, r *pb.ListCustomSizesResponse) { showSizes(w, r.GetCustomSizes()...) })
}

func showSizes(w io.Writer, sizes ...*pb.CustomSize) {
	if len(sizes) == 0 {
		fmt.Fprintln(w, "no custom sizes")
		return
	}
	fmt.Fprintln(w, "DOMAIN\tLIMIT\tKEY\tSIZE")
	for _, s := range sizes {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", s.GetDomain(), s.GetName(), showPairs(s.GetKey()), showAmount(s.GetLimit()))
	}
}

type adminClearCmd struct {
	Counter counterArgs `embed:""`
}

func (c *adminClearCmd) Run(ctx context.Context, a *adminCmd, std streams) error {
	key, err := parsePairs(c.Counter.Key)
	if err != nil {
		return err
	}
	return administer(ctx, a, std, func(ctx context.Context, admin pb.AdminServiceClient) (*pb.ClearCustomSizeResponse, error) {
		return admin.ClearCustomSize(ctx, &pb.ClearCustomSizeRequest{Domain: c.Counter.Limit.Domain, Name: c.Counter.Limit.Name, Key: key})
	}, func(w io.Writer, _ *pb.ClearCustomSizeResponse) { fmt.Fprintln(w, "cleared") })
}

type adminResetCmd struct {
	Counter counterArgs `embed:""`
}

func (c *adminResetCmd) Run(ctx context.Context, a *adminCmd, std streams) error {
	key, err := parsePairs(c.Counter.Key)
	if err != nil {
		return err
	}
	return administer(ctx, a, std, func(ctx context.Context, admin pb.AdminServiceClient) (*pb.ResetCounterResponse, error) {
		return admin.ResetCounter(ctx, &pb.ResetCounterRequest{Domain: c.Counter.Limit.Domain, Name: c.Counter.Limit.Name, Key: key})
	}, func(w io.Writer, _ *pb.ResetCounterResponse) { fmt.Fprintln(w, "reset") })
}

type adminBusiestCmd struct {
	Limit limitFlags `embed:""`
	Count uint32     `default:"10" help:"How many keys to list."`
}

func (c *adminBusiestCmd) Run(ctx context.Context, a *adminCmd, std streams) error {
	return administer(ctx, a, std, func(ctx context.Context, admin pb.AdminServiceClient) (*pb.ListBusiestKeysResponse, error) {
		return admin.ListBusiestKeys(ctx, &pb.ListBusiestKeysRequest{Domain: c.Limit.Domain, Name: c.Limit.Name, Count: c.Count})
	}, func(w io.Writer, r *pb.ListBusiestKeysResponse) {
		if len(r.GetKeys()) == 0 {
			fmt.Fprintln(w, "no key has used this limit")
			return
		}
		fmt.Fprintln(w, "KEY\tUSED\tSIZE\tFIRST SEEN")
		for _, k := range r.GetKeys() {
			fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", showPairs(k.GetKey()), showAmount(k.GetStatus().GetUsed()), showAmount(k.GetStatus().GetLimit()), showTime(k.GetFirstSeen()))
		}
	})
}

type adminOverviewCmd struct{}

func (adminOverviewCmd) Run(ctx context.Context, a *adminCmd, std streams) error {
	return administer(ctx, a, std, func(ctx context.Context, admin pb.AdminServiceClient) (*pb.GetOverviewResponse, error) {
		return admin.GetOverview(ctx, &pb.GetOverviewRequest{})
	}, func(w io.Writer, r *pb.GetOverviewResponse) {
		fmt.Fprintf(w, "version\t%s\nstarted\t%s\n", r.GetVersion(), showTime(r.GetStartedAt()))
		fmt.Fprintf(w, "store\t%s: %s\n", r.GetStore().GetKind(), cmp.Or(r.GetStore().GetError(), "healthy"))
		fmt.Fprintf(w, "policy\tloaded %s\n", showTime(r.GetPolicyLoadedAt()))
		for line := range strings.Lines(r.GetReloadError()) {
			fmt.Fprintf(w, "reload failed\t%s\n", strings.TrimSpace(line))
		}
		for _, warning := range r.GetPolicyWarnings() {
			fmt.Fprintf(w, "warning\t%s\n", warning)
		}
		fmt.Fprintln(w, "\nDOMAIN\tLIMITS\tALLOWED\tDELAYED\tDENIED\tDEGRADED")
		for _, d := range r.GetDomains() {
			n := d.GetDecisions()
			fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d\t%d\n", d.GetName(), len(d.GetLimits()), n.GetAllowed(), n.GetDelayed(), n.GetDenied(), n.GetDegraded())
		}
	})
}
