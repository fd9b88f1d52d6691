package console_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/console"
)

func TestRoutes(t *testing.T) {
	mux := http.NewServeMux()
	for pattern, handler := range console.Handlers() {
		mux.Handle(pattern, handler)
	}
	for _, c := range []struct {
		path, header, want string
		status             int
	}{
		{"/console", "Location", "console/", http.StatusTemporaryRedirect},
		{"/console/", "Content-Security-Policy", "default-src 'none'; script-src 'self';", http.StatusOK},
		{"/console/main.js", "Content-Type", "text/javascript", http.StatusOK},
		{"/console/types.d.ts", "Content-Type", "text/plain", http.StatusNotFound},
	} {
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, c.path, nil))
		if got := w.Header().Get(c.header); w.Code != c.status || !strings.HasPrefix(got, c.want) {
			t.Errorf("%s: %d with %s %q, want %d with %q", c.path, w.Code, c.header, got, c.status, c.want)
		}
	}
}
