// Package methods says, in one place, what a server must know of a gRPC method before it reads a
// request: how large that may be, and whether the public listener serves it. A JSON route has the
// rule of the method that it calls, so a new route or method needs a line here only if it is unusual.
package methods

import (
	"context"
	"strings"

	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/internal/bound"
)

// Rule is what holds for one method.
type Rule struct {
	// Bytes is the size of the largest request.
	Bytes int
	// Operator marks a method of the ledger that no tenant's token may call.
	Operator bool
	// Foreign marks a method that a program has added, whose messages only it can judge.
	Foreign bool
}

// Sizes of requests.
const (
	Probe      = 64 << 10
	Management = 1 << 20
	// Batch has room for a full batch of the largest events.
	Batch = 16 << 20
	// Attributes has room for [bound.Items] values of [bound.Text] bytes.
	Attributes = 20 << 20
)

// rules go by method, else by service, else by the first part of the package.
var rules = map[string]Rule{
	"/grpc":      {Bytes: Probe},
	"/envoy":     {Bytes: bound.Message},
	"/quotaweir": {Bytes: Management},

	"/envoy.service.ratelimit.v3.RateLimitService": {Bytes: Attributes},
	"/quotaweir.v1.QuotaService":                   {Bytes: Attributes},
	"/quotaweir.v1.QuotaService/CheckQuota":        {Bytes: bound.Message},

	"/quotaweir.v1.EventService/IngestUsage":     {Bytes: Batch},
	"/quotaweir.v1.EventService/IngestJobStatus": {Bytes: Batch},
	"/quotaweir.v1.EventService/IngestRollups":   {Bytes: Batch},

	"/quotaweir.v1.AccountService/CreateOrg":       operator,
	"/quotaweir.v1.AccountService/UpdateOrg":       operator,
	"/quotaweir.v1.AccountService/CreateTenant":    operator,
	"/quotaweir.v1.AccountService/UpdateTenant":    operator,
	"/quotaweir.v1.LimitService/SetQuota":          operator,
	"/quotaweir.v1.LimitService/DeleteQuota":       operator,
	"/quotaweir.v1.LicenseService/ActivateLicense": operator,
	"/quotaweir.v1.BillingService/CloseStatement":  operator,
	"/quotaweir.v1.BillingService/RankTenants":     operator,
}

var operator = Rule{Bytes: Management, Operator: true}

// Of returns the rule of a method, named as "/package.Service/Method".
func Of(method string) Rule {
	service := method[:max(strings.LastIndexByte(method, '/'), 0)]
	root, _, _ := strings.Cut(service, ".")
	for _, name := range [...]string{method, service, root} {
		if rule, ok := rules[name]; ok {
			return rule
		}
	}
	return Rule{Bytes: bound.Message, Foreign: true}
}

// Authenticator checks the token in a call's metadata. The method gets its result from [Caller].
type Authenticator func(ctx context.Context) (caller any, err error)

// Registrar can have a service's callers authenticated before their requests are read.
type Registrar interface {
	Authenticating(Authenticator) grpc.ServiceRegistrar
}

type callerKey struct{}

// WithCaller notes what an [Authenticator] found.
func WithCaller(ctx context.Context, caller any) context.Context {
	if caller == nil {
		return ctx
	}
	return context.WithValue(ctx, callerKey{}, caller)
}

// Caller returns what the call's [Authenticator] found, or nil.
func Caller(ctx context.Context) any { return ctx.Value(callerKey{}) }
