package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"path/filepath"
	"time"

	"github.com/quotaweir/quotaweir/client"
)

// reportJobs sends four weeks of signed usage events, as a tenant's agents would have.
func (s *stack) reportJobs(ctx context.Context, t *tenant) error {
	if t.gpuSeconds == 0 {
		return nil
	}
	reporter, err := client.NewReporter(client.ReporterOptions{
		URL: s.quotaweir.URL, Tenant: t.id, Token: t.token, KeyID: signingKeyID, Key: t.signingKey, SpoolDir: filepath.Join(s.dir, t.id),
	})
	if err != nil {
		return err
	}
	const jobs, apart = 112, 6 * time.Hour
	for i := range jobs {
		kind, node := [...]string{"renderer", "encoder"}[i%2], fmt.Sprintf("%s-gpu-%d", t.id, i%3+1)
		seconds := math.Round(t.gpuSeconds * (0.5 + float64(i)/jobs + 0.4*math.Sin(float64(i)/3)))
		ended := time.Now().Add(-time.Duration(jobs-1-i) * apart)
		job := client.Job{
			ID: fmt.Sprint("job-", i), CorrelationID: fmt.Sprint("job-", i), Address: "jobs/" + kind,
			StartedAt: ended.Add(-time.Duration(seconds) * time.Second), EndedAt: ended, Status: "succeeded",
		}
		if i%17 == 0 {
			job.Status = "failed"
		}
		err = errors.Join(err, reporter.Report(client.Event{
			Agent: client.Agent{ID: t.id + "-" + kind, Type: kind}, Node: client.Node{ID: node, Hostname: node}, Job: job,
			Metrics: map[string]float64{"gpu_seconds": seconds, "cpu_seconds": 3 * seconds},
		}))
	}
	return errors.Join(err, reporter.Flush(ctx), reporter.Close(ctx))
}

// visit sends the nth round of requests through Envoy: one for each tenant, and now and then an anonymous one.
func (s *stack) visit(ctx context.Context, tenants []*tenant, n int) (err error) {
	paths := [...]string{"/v1/search", "/v1/render", "/v1/search", "/v1/status"}
	for i, t := range tenants {
		err = errors.Join(err, s.get(ctx, paths[(n+i)%len(paths)], t.key))
	}
	if n%20 == 0 {
		err = errors.Join(err, s.get(ctx, "/v1/status", ""))
	}
	return err
}

func (s *stack) keepVisiting(ctx context.Context, tenants []*tenant, from int) error {
	ticker := time.NewTicker(200 * time.Millisecond)
	defer ticker.Stop()
	for n := from; ctx.Err() == nil; n++ {
		if err := s.visit(ctx, tenants, n); err != nil && ctx.Err() == nil {
			return err
		}
		<-ticker.C
	}
	return nil
}

// get takes any status for an answer: denials are part of the show.
func (s *stack) get(ctx context.Context, path, key string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.envoy.URL+path, nil)
	if err != nil {
		return err
	}
	req.Header.Set("X-Access-Key", key)
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}
