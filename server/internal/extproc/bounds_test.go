package extproc

import (
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

func TestAValuePastItsBoundIsDenied(t *testing.T) {
	set, err := policy.Parse("policy.yaml", []byte(`
domain: ai
attributes: {user: {body: user}}
limits: [{name: tokens, key: [user], meter: tokens, quota: 10, per: year}]
`))
	if err != nil {
		t.Fatal(err)
	}
	engine, err := ratelimit.New(set, memory.New(memory.Options{}), ratelimit.Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	_, url := serve(t, engine)
	resp, err := http.Post(url+"/v1/responses", "application/json", strings.NewReader(`{"model":"m","user":"`+strings.Repeat("u", 64<<10+1)+`"}`))
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if body, _ := io.ReadAll(resp.Body); resp.StatusCode != http.StatusBadRequest || !strings.Contains(string(body), "64 KiB") {
		t.Errorf("got %d %s, want 400 with the bound", resp.StatusCode, body)
	}
}
