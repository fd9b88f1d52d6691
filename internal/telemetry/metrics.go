package telemetry

import (
	"context"
	"slices"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/instrumentation"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/quotaweir/quotaweir/ratelimit"
)

const scopeName = "github.com/quotaweir/quotaweir"

// producer reads the counts for the SDK. The SDK's own instruments would do for
// counters, but it has no histogram that is read and not written through it.
type producer struct{ t *Telemetry }

func (p producer) Produce(context.Context) ([]metricdata.ScopeMetrics, error) {
	t := p.t
	t.showPolicy()
	c := &collection{start: t.started, now: time.Now(), index: map[string]int{}}
	for api := range apiCount {
		c.api(api, &t.apis[api])
	}
	for name, counts := range t.domains.all {
		c.domain(attribute.String("domain", name), counts)
	}
	c.reloads(t.Reloads())
	c.number(Gauge, "build_info", "Always 1, with the version as a label.", 1, attribute.String("version", t.opts.Version))

	t.mu.Lock()
	others := slices.Clone(t.observed)
	t.mu.Unlock()
	for _, o := range others {
		c.number(o.kind, o.name, o.help, o.read())
	}
	return []metricdata.ScopeMetrics{{Scope: instrumentation.Scope{Name: scopeName}, Metrics: c.metrics}}, nil
}

// showPolicy gives each limit its series before its first hit. Prometheus sees
// no increase in a series that first appears at 1.
func (t *Telemetry) showPolicy() {
	if t.opts.Policy == nil {
		return
	}
	for _, d := range t.opts.Policy().Domains() {
		counts := t.domains.get(d.Name)
		for _, l := range d.Limits {
			counts.limit(l.Name, l)
		}
	}
}

// collection gathers the points of one reading, by metric.
type collection struct {
	start, now time.Time
	metrics    []metricdata.Metrics
	index      map[string]int
}

func (c *collection) api(api API, counts *apiCounts) {
	label := attribute.Stringer("api", api)
	c.histogram("decision_duration", "Time taken to decide, without any delay.", &latencyBounds, &counts.latency, label)
	c.count("unclaimed_requests", "Requests that passed because no domain claims them.", &counts.unclaimed, label)
	c.count("rejected_calls", "Calls that got an error in place of a decision.", &counts.rejected, label)
	for i, result := range reportResults {
		c.count("reports", "Reports of usage.", &counts.reports[i], label, attribute.String("result", result))
	}
}

func (c *collection) domain(domain attribute.KeyValue, counts *domainCounts) {
	for api := range apiCount {
		for v := ratelimit.Allow; v <= ratelimit.Deny; v++ {
			c.count("decisions", "Decisions.", &counts.decisions[api][v], domain, attribute.Stringer("api", api), attribute.Stringer("decision", v))
		}
	}
	for i, reason := range reasons {
		c.count("denials", "Denials, by reason.", &counts.denials[i], domain, attribute.String("reason", string(reason)))
	}
	c.count("degraded_decisions", "Decisions made without the store.", &counts.degraded, domain)
	c.count("bypassed_requests", "Requests that were not metered.", &counts.bypassed, domain)
	c.histogram("delay", "Delays that were decided.", &delayBounds, &counts.delays, domain)
	c.limits(domain, attribute.Bool("shadow", false), &counts.enforced)
	c.limits(domain, attribute.Bool("shadow", true), &counts.shadow)
}

func (c *collection) limits(domain, shadow attribute.KeyValue, limits *table[limitCounts]) {
	const hits = "Requests past a limit: soft in its first band, hard in a later one or denied."
	for name, counts := range limits.all {
		limit := attribute.String("limit", name)
		c.count("limit_checks", "Requests that a limit applied to.", &counts.checks, domain, limit, shadow)
		c.count("limit_warnings", "Requests within a limit, but at or past a warning level.", &counts.warnings, domain, limit, shadow)
		c.count("limit_hits", hits, &counts.soft, domain, limit, shadow, attribute.String("band", "soft"))
		c.count("limit_hits", hits, &counts.hard, domain, limit, shadow, attribute.String("band", "hard"))
	}
}

func (c *collection) reloads(r Reloads) {
	const help = "Reloads of the policy."
	c.number(Counter, "policy_reloads", help, float64(r.Succeeded), attribute.String("result", "success"))
	c.number(Counter, "policy_reloads", help, float64(r.Failed), attribute.String("result", "failure"))
	current := 1.0
	if r.Err != nil {
		current = 0
	}
	c.number(Gauge, "policy_last_reload_successful", "0 while the policy on disk is refused and an older one is in force.", current)
}

func (c *collection) count(name, help string, n *count, labels ...attribute.KeyValue) {
	c.number(Counter, name, help, float64(n.Load()), labels...)
}

func (c *collection) number(kind Kind, name, help string, value float64, labels ...attribute.KeyValue) {
	m := c.metric(name, help)
	point := metricdata.DataPoint[float64]{Attributes: attribute.NewSet(labels...), StartTime: c.start, Time: c.now, Value: value}
	if kind == Gauge {
		data, _ := m.Data.(metricdata.Gauge[float64])
		data.DataPoints = append(data.DataPoints, point)
		m.Data = data
		return
	}
	data, _ := m.Data.(metricdata.Sum[float64])
	data.Temporality, data.IsMonotonic = metricdata.CumulativeTemporality, true
	data.DataPoints = append(data.DataPoints, point)
	m.Data = data
}

func (c *collection) histogram(name, help string, b *bounds, h *histogram, labels ...attribute.KeyValue) {
	point := metricdata.HistogramDataPoint[float64]{
		Attributes: attribute.NewSet(labels...), StartTime: c.start, Time: c.now,
		Sum: float64(h.microseconds.Load()) / 1e6,
	}
	for _, bound := range b {
		point.Bounds = append(point.Bounds, bound.Seconds())
	}
	for i := range h.buckets {
		n := h.buckets[i].Load()
		point.BucketCounts = append(point.BucketCounts, n)
		point.Count += n
	}
	m := c.metric(name, help)
	data, _ := m.Data.(metricdata.Histogram[float64])
	data.Temporality = metricdata.CumulativeTemporality
	data.DataPoints = append(data.DataPoints, point)
	m.Data, m.Unit = data, "s"
}

func (c *collection) metric(name, help string) *metricdata.Metrics {
	i, ok := c.index[name]
	if !ok {
		i = len(c.metrics)
		c.index[name] = i
		c.metrics = append(c.metrics, metricdata.Metrics{Name: "quotaweir." + name, Description: help})
	}
	return &c.metrics[i]
}
