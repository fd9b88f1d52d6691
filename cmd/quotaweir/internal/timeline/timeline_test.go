package timeline_test

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/timeline"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

func inMemory(clock func() time.Time) (store.Store, error) {
	return memory.New(memory.Options{Clock: clock}), nil
}

func TestExamplesInMemory(t *testing.T) { runExamples(t, inMemory) }

func TestExamplesOnRedis(t *testing.T) {
	server := testenv.StartRedis(t)
	runExamples(t, func(clock func() time.Time) (store.Store, error) {
		st, err := redis.Open(redis.Options{URL: server.URL(), Prefix: rand.Text() + ":", Clock: clock, Timeout: time.Minute})
		if err == nil {
			t.Cleanup(func() { _ = st.Close() })
		}
		return st, err
	})
}

func runExamples(t *testing.T, newStore timeline.NewStore) {
	paths, err := filepath.Glob("../../../../examples/*/*.test.yaml")
	if err != nil || len(paths) < 5 {
		t.Fatalf("found only %v: %v", paths, err)
	}
	for _, path := range append(paths, "testdata/rules.test.yaml") {
		file, err := timeline.Load(path)
		if err != nil {
			t.Error(err)
			continue
		}
		for _, test := range file.Tests {
			t.Run(filepath.Base(path)+"/"+test.Name, func(t *testing.T) {
				if err := test.Run(t.Context(), newStore); err != nil {
					t.Error(err)
				}
			})
		}
	}
}

// matchWant compares messages with the file of that name in testdata.
func matchWant(t *testing.T, name string, got error) {
	t.Helper()
	want, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil || got == nil || got.Error() != strings.TrimSpace(string(want)) {
		t.Errorf("got\n%v\nwant %s (%v)", got, name, err)
	}
}

func TestEveryWrongExpectationFails(t *testing.T) {
	file, err := timeline.Load("testdata/failing.test.yaml")
	if err != nil {
		t.Fatal(err)
	}
	var failures []error
	for _, test := range file.Tests {
		err := test.Run(t.Context(), inMemory)
		if err == nil {
			t.Errorf("%s passed", test.Name)
		}
		failures = append(failures, err)
	}
	matchWant(t, "failing.want", errors.Join(failures...))
}

func TestEveryProblemOfATestFileIsReported(t *testing.T) {
	_, err := timeline.Load("testdata/broken.test.yaml")
	matchWant(t, "broken.want", err)
}

func TestACancelledRunDoesNotPass(t *testing.T) {
	file, err := timeline.Load("testdata/rules.test.yaml")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := file.Tests[0].Run(ctx, inMemory); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
