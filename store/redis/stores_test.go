//go:build stores

package redis_test

import (
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// `make test-stores` installs these servers, and runs the tests of this file.
func TestOtherServers(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"redis-server-6.2", "redis-server-8", "valkey-server"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			start := func(t *testing.T, args ...string) *testenv.Redis {
				return testenv.StartRedisProgram(t, program, args...)
			}
			r := start(t)
			conform(t, r.URL())
			t.Run("agrees with memory", func(t *testing.T) { agree(t, r.URL(), false) })
			t.Run("mixed batches", func(t *testing.T) { countsInEveryShard(t, r.URL()) })
			t.Run("full", func(t *testing.T) { decidesWhenFull(t, r.URL(), r) })
			t.Run("evictions", func(t *testing.T) {
				r := start(t)
				seesEvictions(t, r.URL(), r)
			})
			t.Run("lost data", func(t *testing.T) {
				r := start(t)
				seesLoss(t, r.URL(), r)
			})
			t.Run("demotion", func(t *testing.T) { survivesDemotion(t, start(t), start(t)) })
			t.Run("wrong settings", func(t *testing.T) { namesWrongSettings(t, start) })
		})
	}
}

func TestOtherProxyTwemproxy(t *testing.T) {
	t.Parallel()
	behindAProxy(t, func(hashTags bool, servers ...*testenv.Redis) string {
		return testenv.StartTwemproxy(t, hashTags, servers...)
	})
}
