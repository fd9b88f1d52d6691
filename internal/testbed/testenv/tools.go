// Package testenv gives tests the real programs that they run against. Each
// listens on a free loopback port and ends with its test.
package testenv

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// Need returns the path of a tool, from the project's .tools or else PATH.
// Without it the test ends as [Missing] says.
func Need(t testing.TB, name string) string {
	t.Helper()
	path, err := launch.Find(name)
	if err != nil {
		Missing(t, err)
	}
	return path
}

// Missing skips the test, or fails it when QUOTAWEIR_REQUIRE_TOOLS=1.
func Missing(t testing.TB, cause error) {
	t.Helper()
	if os.Getenv("QUOTAWEIR_REQUIRE_TOOLS") == "1" {
		t.Fatal(cause)
	}
	t.Skip(cause)
}

// FreePort returns a loopback port that nothing listens on, and that no other
// call gets for a minute.
func FreePort(t testing.TB) int {
	t.Helper()
	port, err := launch.FreePort()
	if err != nil {
		t.Fatal(err)
	}
	return port
}

// Eventually polls done, and fails the test if a minute passes first.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for: %s", what)
		}
	}
}

// Path returns the absolute path of a file named from the top of the checkout.
func Path(t testing.TB, name string) string {
	t.Helper()
	root, err := launch.Root()
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(root, name)
}

// Read returns the text of a file named from the top of the checkout.
func Read(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(Path(t, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// Write puts text into a new temporary folder and returns the file's path.
func Write(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// AwayFromTheHour waits for the next hour if it is less than 30 seconds off. Call
// it before counting in an hourly or daily window on the real clock.
func AwayFromTheHour(t testing.TB) {
	t.Helper()
	if left := time.Until(time.Now().Truncate(time.Hour).Add(time.Hour)); left < 30*time.Second {
		time.Sleep(left)
	}
}
