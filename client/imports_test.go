package client_test

import (
	"os/exec"
	"regexp"
	"testing"
)

// The linter sees only direct imports. This also sees what gen and the libraries bring.
func TestTheClientStaysLight(t *testing.T) {
	deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	if heavy := regexp.MustCompile(`.*(redis|cel-go|pgx|grpc-gateway|envoyproxy|opentelemetry).*`).FindAll(deps, 5); heavy != nil {
		t.Errorf("the client links %s", heavy)
	}
}
