// Package policy compiles policy files, and says which limits apply to a
// request, what it costs and what each level of a counter means. It has no
// clock, no network and no counters.
//
// [Load] gives a [Set] of domains. A request then passes through
// [Domain.FromHTTP] (if it is HTTP), [Domain.Bypassed], [Domain.Prepare] and
// [Domain.Select], and each limit that applies through [Domain.Amount] and
// [Limit.Terms]. Everything loaded is immutable and safe for concurrent use.
package policy
