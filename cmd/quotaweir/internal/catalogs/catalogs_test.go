package catalogs

import (
	"encoding/pem"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/remote"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/policy"
)

func TestTheLastGoodCatalogueStays(t *testing.T) {
	var rate atomic.Value // of the feed's one model; "" is an outage
	var unchanged atomic.Int32
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch tag := fmt.Sprintf("%q", rate.Load()); {
		case tag == `""`:
			w.WriteHeader(http.StatusBadGateway)
		case tag == r.Header.Get("If-None-Match"):
			unchanged.Add(1)
			w.WriteHeader(http.StatusNotModified)
		default:
			w.Header().Set("ETag", tag)
			fmt.Fprintf(w, `[{"id":"p","model_match":{"equals":"m"},"models":[{"match":{"equals":"m"},"prices":{"input_mtok":%s}}]}]`, rate.Load())
		}
	}))
	defer server.Close()
	t.Setenv("SSL_CERT_FILE", testenv.Write(t, "ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))))

	var log strings.Builder
	var set *policy.Set
	keeper, now := New(slog.New(slog.NewTextHandler(&log, nil))), time.Unix(1e9, 0)
	load := func() {
		set, _ = policy.Parse("p.yaml", []byte("{domain: a, llm: {catalog: '"+server.URL+"/feed?key=secret'}}"))
		keeper.Follow(set, now)
	}
	expect := func(want amount.Amount, current bool) {
		t.Helper()
		err := keeper.Wait(t.Context())
		in := &policy.Input{Attributes: policy.Attributes{{Name: "model", Value: "m"}}, Usage: map[string]amount.Amount{"input_tokens": amount.One}}
		got, _, unpriced := set.Domain("").Amount("spend", in)
		if got != want || (unpriced != nil) != (want == 0) || keeper.Current() != current || (err == nil) != current {
			t.Fatalf("price %v, %v; current %v, %v", got, unpriced, keeper.Current(), err)
		}
	}
	publish := func(text string, after time.Duration) {
		rate.Store(text)
		now = now.Add(after)
		keeper.Refresh(now)
	}
	rate.Store("")
	load()
	expect(0, false)
	publish("2", remote.MinInterval)
	expect(2, true)
	publish("2", remote.RefreshEvery)
	expect(2, true)
	publish("3", remote.RefreshEvery-time.Second)
	expect(2, true)
	for _, bad := range []string{"-1", "", "{"} {
		publish(bad, remote.RefreshEvery)
		expect(2, false)
	}
	load()
	expect(2, false)
	publish("3", remote.MinInterval)
	expect(3, true)
	if unchanged.Load() != 1 || strings.Contains(log.String(), "secret") || !strings.Contains(log.String(), "answered 502") {
		t.Errorf("%d fetches found no change; the log has:\n%s", unchanged.Load(), &log)
	}
}
