package gate

import (
	"errors"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// RefuseUnread returns the denial of a request whose message was not taken in, so that not even its domain is known.
func (g *Gate) RefuseUnread(api telemetry.API, cause error) *ratelimit.Decision {
	_ = g.Fail(api, cause) // for the count and the log
	return g.Engine.Refuse(&policy.Domain{Enabled: true}, cause)
}

// DenyUnreadable turns an error of reading or checking a client's request into a
// decision, if the client made the request unreadable or too large. As an error
// of the call, it would pass wherever the caller fails open. Other errors stay errors.
func DenyUnreadable(engine *ratelimit.Engine, domain *policy.Domain, err error) (*ratelimit.Decision, error) {
	if _, unreadable := errors.AsType[*policy.Invalid](err); unreadable || errors.Is(err, ratelimit.ErrInvalid) {
		return engine.Refuse(domain, err), nil
	}
	return nil, err
}
