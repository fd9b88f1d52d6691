package admin

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/tidwall/gjson"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/answer"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/rest"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
)

// The short routes are flat: every name but domain, name and limit is an attribute.
type flat map[string]string

func (f flat) take(name string) string {
	value := f[name]
	delete(f, name)
	return value
}

// counter leaves only the attributes in f.
func (f flat) counter() ratelimit.Counter {
	domain, limit := f.take("domain"), f.take("name")
	return ratelimit.Counter{Domain: domain, Limit: limit, Key: answer.Attributes(f)}
}

// with returns the attributes beside the route's own fields, which win.
func (f flat) with(fields map[string]any) map[string]any {
	for name, value := range f {
		if _, taken := fields[name]; !taken {
			fields[name] = value
		}
	}
	return fields
}

// ServeQuota is GET /v1/meter/quota.
func (s *Service) ServeQuota(w http.ResponseWriter, r *http.Request) {
	fields, err := fromQuery(r.URL.RawQuery)
	if err != nil {
		rest.WriteError(w, err)
		return
	}
	found, err := s.find(r.Context(), fields.counter())
	if err != nil {
		rest.WriteError(w, rpcerr.From(err))
		return
	}
	rest.Write(w, http.StatusOK, fields.with(map[string]any{
		"limit": number(found.Terms.Size), "used": number(found.Used), "remaining": number(found.Remaining),
		"window_start": unix(found.WindowStart), "reset_at": unix(found.ResetAt.Add(time.Second - 1).Truncate(time.Second)),
	}))
}

// find returns the named limit, or else the headline one. With no domain named,
// it takes the only one in which some limit fits.
func (s *Service) find(ctx context.Context, c ratelimit.Counter) (*ratelimit.Status, error) {
	domains := []string{c.Domain}
	if all := s.Engine.Policy().Domains(); c.Domain == "" && len(all) > 1 {
		domains = nil
		for _, d := range all {
			domains = append(domains, d.Name)
		}
	}
	fits := map[string]*ratelimit.Status{}
	var refusal error
	for _, domain := range domains {
		limits, err := s.Engine.Status(ctx, domain, c.Key)
		if errors.Is(err, ratelimit.ErrUnavailable) {
			return nil, err
		} else if err != nil {
			refusal = err
		} else if found := pick(limits, c.Limit, len(domains) > 1); found != nil {
			fits[domain] = found
		}
	}
	switch names := slices.Sorted(maps.Keys(fits)); {
	case len(names) == 1:
		return fits[names[0]], nil
	case len(names) > 1:
		return nil, rpcerr.Invalid("limits in the domains %q apply: name one with `domain`", names)
	case refusal != nil:
		return nil, refusal
	case c.Limit != "":
		return nil, status.Errorf(codes.NotFound, "no limit named %.64q applies to these attributes", c.Limit)
	}
	return nil, status.Error(codes.NotFound, "no limit applies to these attributes: send those of its key and match as query parameters")
}

// pick chooses among a domain's limits. A limit with no key applies to anyone,
// so it is no sign that its domain is the one meant.
func pick(limits ratelimit.Statuses, name string, guessing bool) *ratelimit.Status {
	if name != "" {
		if i := slices.IndexFunc(limits, func(s ratelimit.Status) bool { return s.Limit.Name == name }); i >= 0 {
			return &limits[i]
		}
		return nil
	}
	if guessing && !slices.ContainsFunc(limits, func(s ratelimit.Status) bool { return len(s.Limit.Key) > 0 }) {
		return nil
	}
	if headline := limits.Headline(); headline != nil || len(limits) == 0 {
		return headline
	}
	return &limits[0] // all are in shadow
}

// ServeLimit is POST /v1/meter/quota/limit.
func (s *Service) ServeLimit(w http.ResponseWriter, r *http.Request) {
	fields, err := fromBody(r)
	if err != nil {
		rest.WriteError(w, err)
		return
	}
	size, err := parseSize(fields.take("limit"))
	if err != nil {
		rest.WriteError(w, err)
		return
	}
	set, err := s.setSize(r.Context(), fields.counter(), size)
	if err != nil {
		rest.WriteError(w, err)
		return
	}
	rest.Write(w, http.StatusOK, fields.with(map[string]any{"domain": set.Domain, "name": set.Limit, "limit": number(set.Size)}))
}

func parseSize(text string) (amount.Amount, error) {
	if text == "" {
		return 0, rpcerr.Invalid(`limit is required, as in {"agent_id": "a", "limit": 50000}`)
	}
	if size, err := amount.Parse(text); err == nil {
		return size, nil
	}
	f, err := json.Number(text).Float64()
	if err != nil {
		return 0, rpcerr.Invalid("limit: %.64q is not a number from 0 to %v", text, amount.Max)
	}
	size, err := amount.FromFloat(f)
	if err != nil {
		return 0, rpcerr.Invalid("limit: %v", err)
	}
	return size, nil
}

func fromQuery(query string) (flat, error) {
	values, err := url.ParseQuery(query)
	if err != nil {
		return nil, rpcerr.Invalid("the query is malformed: %v", err)
	}
	fields := flat{}
	for name, list := range values {
		if len(list) > 1 {
			return nil, rpcerr.Invalid("%.64q is given %d times", name, len(list))
		}
		fields[name] = list[0]
	}
	return fields, nil
}

func fromBody(r *http.Request) (flat, error) {
	data, err := rest.ReadBody(r.Body)
	if err != nil {
		return nil, rpcerr.Invalid("%v", err)
	}
	data = rest.TrimJSON(data)
	if !json.Valid(data) || !gjson.ParseBytes(data).IsObject() {
		return nil, rpcerr.Invalid(`the body must be a JSON object, such as {"agent_id": "a", "limit": 50000}`)
	}
	fields := flat{}
	gjson.ParseBytes(data).ForEach(func(name, value gjson.Result) bool {
		switch _, repeated := fields[name.Str]; {
		case repeated:
			err = rpcerr.Invalid("%.64q is given twice", name.Str)
		case value.Type == gjson.JSON:
			err = rpcerr.Invalid("%.64q must be text, a number or a boolean", name.Str)
		case value.Type == gjson.String, value.Type == gjson.Null:
			fields[name.Str] = value.Str
		default:
			fields[name.Str] = value.Raw
		}
		return err == nil
	})
	return fields, err
}

func number(a amount.Amount) json.Number { return json.Number(a.String()) }

func unix(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.Unix()
}
