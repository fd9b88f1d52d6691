package testenv

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
)

// Echo is what a backend received. The echoing backend answers with it, as JSON.
type Echo struct {
	Method string      `json:"method"`
	Target string      `json:"target"`
	Header http.Header `json:"header"`
	Body   string      `json:"body"`
}

// EchoHandler answers each request with its [Echo].
func EchoHandler(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(Echo{r.Method, r.RequestURI, r.Header, string(body)}) // the client may have left
}

// StartBackend serves handler, or [EchoHandler] if it is nil, and returns the port.
func StartBackend(t testing.TB, handler http.HandlerFunc) int {
	t.Helper()
	if handler == nil {
		handler = EchoHandler
	}
	server := httptest.NewServer(handler)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server.Listener.Addr().(*net.TCPAddr).Port
}
