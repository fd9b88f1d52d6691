// Command demo starts quotaweir, Envoy and a backend, and sends requests until
// one is allowed, one delayed and one denied. Run it with `make demo`.
package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

func main() {
	if err := run(os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(out io.Writer) error {
	root, err := launch.Root()
	if err != nil {
		return err
	}
	policyFile := filepath.Join(root, "examples", "demo", "demo.yaml")
	policy, err := os.ReadFile(policyFile)
	if err != nil {
		return err
	}
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "hello")
	}))
	defer backend.Close()
	quotaweir, err := launch.StartQuotaweir(nil, "--policy", policyFile)
	if err != nil {
		return err
	}
	defer quotaweir.Kill()
	envoy, err := launch.StartEnvoyFile(filepath.Join(root, "examples", "demo", "envoy.yaml"), map[int]int{
		launch.QuotaweirPort: quotaweir.GRPCPort,
		launch.BackendPort:   backend.Listener.Addr().(*net.TCPAddr).Port,
	})
	if err != nil {
		return err
	}
	defer envoy.Kill()

	fmt.Fprintf(out, "The policy:\n\n%s\nRequests through Envoy:\n\n", policy)
	for _, user := range []string{"ada", "ada", "ada", "ada", "ada", "ada", "bob"} {
		if err := show(out, envoy.URL, user); err != nil {
			return err
		}
	}
	return nil
}

// show sends one request and prints what came back.
func show(out io.Writer, url, user string) error {
	req, err := http.NewRequestWithContext(context.Background(), http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	req.Header.Set("X-User", user)
	started := time.Now()
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()

	verdict := cmp.Or(resp.Header.Get("X-Quota-Action"), "allow")
	if resp.StatusCode == http.StatusTooManyRequests {
		verdict = "deny"
	}
	var headers []string
	for _, name := range []string{"x-quota-remaining", "x-quota-delay-ms", "retry-after"} {
		if value := resp.Header.Get(name); value != "" {
			headers = append(headers, name+": "+value)
		}
	}
	_, err = fmt.Fprintf(out, "%s  %-5s  %d  %.1fs  %s\n",
		user, verdict, resp.StatusCode, time.Since(started).Seconds(), strings.Join(headers, ", "))
	return err
}
