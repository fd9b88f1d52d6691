// Command quotaweir answers allow, delay or deny for Envoy, Istio and any gRPC caller.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/quotaweir/quotaweir/policy"
)

// commands has a field, and the package a file, for each command.
type commands struct {
	Serve    serveCmd    `cmd:"" help:"Serve a policy."`
	Validate validateCmd `cmd:"" help:"Check policy files."`
	Test     testCmd     `cmd:"" help:"Run a policy's test files, on a simulated clock."`
	Price    priceCmd    `cmd:"" help:"Show what a call to a model costs, and why."`
	Check    checkCmd    `cmd:"" help:"Ask a running server about a request."`
	Admin    adminCmd    `cmd:"" help:"Inspect and change a running server's counters."`
	Token    tokenCmd    `cmd:"" help:"Make a key pair and issue tokens, for a policy with jwt."`
	Probe    probeCmd    `cmd:"" help:"Exit 0 if the server on this machine is ready."`
	Version  versionCmd  `cmd:"" help:"Print the version."`

	Orgs    orgsCmd    `cmd:"" group:"Ledger" help:"Manage orgs."`
	Tenants tenantsCmd `cmd:"" group:"Ledger" help:"Manage tenants, and see their limits."`
	Keys    keysCmd    `cmd:"" group:"Ledger" help:"Manage a tenant's access keys."`
	Tokens  tokensCmd  `cmd:"" group:"Ledger" help:"Manage tenants' tokens for the ledger."`
	Quota   quotaCmd   `cmd:"" group:"Ledger" help:"Manage a tenant's own quotas."`
	Budget  budgetCmd  `cmd:"" group:"Ledger" help:"Manage a tenant's budgets."`
	Usage   usageCmd   `cmd:"" group:"Ledger" help:"Show recorded usage."`

	Statements  statementsCmd  `cmd:"" group:"Ledger" help:"Show and close the statements of billing cycles."`
	SigningKeys signingKeysCmd `cmd:"" group:"Ledger" help:"Manage the keys that sign a tenant's usage events."`
	Alerts      alertsCmd      `cmd:"" group:"Ledger" help:"See alerts and suggestions."`
	License     licenseCmd     `cmd:"" group:"Ledger" help:"Make keys, and issue and activate licences."`
}

// streams are where a command writes. A Run method may take them, and a context
// that ends at SIGINT or SIGTERM.
type streams struct{ out, err io.Writer }

// exitCode is an error that ends the process with that code and no message.
type exitCode int //nolint:errname // it is a result, and is never shown as an error

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal then ends the process at once
	std := streams{os.Stdout, os.Stderr}
	if filepath.Base(os.Args[0]) == ratelimitName {
		os.Exit(runAsRatelimit(ctx, os.Environ(), os.Args[1:], std))
	}
	os.Exit(run(ctx, os.Args[1:], std))
}

func run(ctx context.Context, args []string, std streams) int {
	return runCommands(ctx, &commands{}, args, std)
}

func runCommands(ctx context.Context, all *commands, args []string, std streams) int {
	if len(args) == 0 {
		args = []string{"--help"}
	} else if args[0] == "--version" {
		args = []string{"version"}
	}
	helped := false
	parser := kong.Must(all,
		kong.Name("quotaweir"),
		kong.Description("Allow, delay or deny: rate limits, quotas and budgets for Envoy, Istio and any gRPC caller."),
		kong.Writers(std.out, std.err),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.Exit(func(int) { helped = true }),
		kong.PostBuild(bindEnvironment),
		kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Bind(std),
		serveDefaults,
	)
	parsed, err := parser.Parse(args)
	if helped {
		return 0
	}
	if err != nil {
		fmt.Fprintf(std.err, "quotaweir: %v (see --help)\n", err)
		return 1
	}
	return explainExit(parsed.Run(), std)
}

func explainExit(err error, std streams) int {
	if err == nil {
		return 0
	}
	if code, ok := errors.AsType[exitCode](err); ok {
		return int(code)
	}
	if problems, ok := errors.AsType[policy.Problems](err); ok {
		fmt.Fprintln(std.err, problems) // with no prefix, so that editors can follow them
	} else {
		fmt.Fprintln(std.err, "quotaweir:", err)
	}
	return 1
}

// bindEnvironment gives each flag its variable. kong.DefaultEnvars would split
// a name at its digits, and make QUOTAWEIR_S_3_REGION.
func bindEnvironment(k *kong.Kong) error {
	return kong.Visit(k.Model, func(node kong.Visitable, next kong.Next) error {
		if flag, ok := node.(*kong.Flag); ok && flag.Name != "help" && len(flag.Envs) == 0 {
			flag.Envs = []string{"QUOTAWEIR_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))}
			flag.Tag.Envs = flag.Envs
		}
		return next(nil)
	})
}
