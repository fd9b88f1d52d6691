package openapi_test

import (
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

// No mux lists its routes, so this gathers all that may be one, and asks the server.
func TestNoRouteIsMissingFromTheFile(t *testing.T) {
	t.Parallel()
	c := start(t)
	paths := map[string]bool{}
	for _, path := range append(pathsInSource(t), pathsOfTheLedger(t)...) {
		paths[variable.ReplaceAllString(path, "x")] = true
	}
	served := map[*operation]bool{}
	for path := range paths {
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
			status, _, answer := c.send(method, path, "")
			if status == http.StatusMethodNotAllowed || status/100 == 3 || strings.Contains(answer, "there is no route") {
				continue
			}
			// To another method than POST, "x:rotate" is an id. /json takes any method for POST, as envoyproxy/ratelimit does.
			plain, _, _ := strings.Cut(path, ":")
			described := method != http.MethodPost && (c.find(method, plain) != nil || path == "/json")
			if op := c.find(method, path); op != nil {
				served[op] = true
			} else if !described {
				t.Errorf("%s %s answers %d: add it to proto/gateway.yaml or openapi.overlay.yaml", method, path, status)
			}
		}
	}
	c.each(func(op *operation, route, _ string) {
		if !served[op] {
			t.Errorf("%s is in the file, and was not found", route)
		}
	})
}

// pathsInSource returns each text that looks like a path. The console is a page, and is left out.
func pathsInSource(t *testing.T) (paths []string) {
	literal := regexp.MustCompile(`"(?:[A-Z]+ )?(/[a-z][\w/{}:.-]*[\w}])"`)
	for _, folder := range []string{"server", "ledger", "internal/generated", "cmd"} {
		err := filepath.WalkDir(testenv.Path(t, folder), func(name string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
				return err
			}
			source, err := os.ReadFile(name)
			for _, match := range literal.FindAllStringSubmatch(string(source), -1) {
				if !strings.HasPrefix(match[1], "/console") {
					paths = append(paths, match[1])
				}
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return paths
}

// pathsOfTheLedger looks into a gateway's mux, since the ledger puts some paths together.
func pathsOfTheLedger(t *testing.T) (paths []string) {
	set, _ := policy.Parse("p.yaml", []byte("domain: d"))
	st, mux := memory.New(memory.Options{}), runtime.NewServeMux()
	engine, _ := ratelimit.New(set, st, ratelimit.Options{})
	l, err := ledger.Open(t.Context(), ledger.Config{Engine: engine, Store: st})
	if err == nil {
		err = l.Routes(t.Context(), mux, nil)
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, handlers := range reflect.ValueOf(mux).Elem().FieldByName("handlers").Seq2() {
		for _, handler := range handlers.Seq2() {
			paths = append(paths, (*runtime.Pattern)(handler.FieldByName("pat").Addr().UnsafePointer()).String())
		}
	}
	return paths
}
