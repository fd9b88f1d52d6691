package redis_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

// countsInEveryShard has two replicas race for many quotas, in batches that mix them.
// A store that has made no decision must then drain all of the usage, and find every counter.
func countsInEveryShard(t *testing.T, url string) {
	t.Helper()
	const keys, quota = 60, 3
	o := redis.Options{URL: url, Prefix: freshPrefix()}
	replicas := []*redis.Store{open(t, o), open(t, o)}
	var (
		wg       sync.WaitGroup
		admitted atomic.Int64
	)
	for i := range keys * 10 {
		wg.Go(func() {
			result, err := replicas[i/keys%2].Apply(t.Context(), opOf(withCeiling(loadCharge(i%keys), quota*one)))
			if err != nil {
				t.Error(err)
			} else if result.Outcome == store.Applied {
				admitted.Add(1)
			}
		})
	}
	wg.Wait()
	idle := open(t, o)
	var tallied, scanned amount.Amount
	for _, row := range drain(t, idle) {
		tallied += row.Within
	}
	for c, err := range idle.Scan(t.Context(), window("load"), goldenTime) {
		must(t, err)
		scanned += c.Level.Used
	}
	if admitted.Load() != keys*quota || tallied != keys*quota*one || scanned != tallied {
		t.Errorf("admitted %d, tallied %v and scanned %v; want %d each", admitted.Load(), tallied, scanned, keys*quota)
	}
}

func wantMisconfigured(t *testing.T, s *redis.Store, cause string) {
	t.Helper()
	testenv.Eventually(t, "the store to say "+cause, func() bool { return strings.Contains(fmt.Sprint(s.Misconfigured()), cause) })
	if _, err := s.Apply(t.Context(), opOf(window("w"))); !errors.Is(err, store.ErrMisconfigured) || errors.Is(err, store.ErrUncertain) {
		t.Errorf("error %v, want a certain ErrMisconfigured", err)
	}
}

func behindAProxy(t *testing.T, start func(hashTags bool, servers ...*testenv.Redis) string) {
	a, b, c := testenv.StartRedis(t), testenv.StartRedis(t), testenv.StartRedis(t)
	url := start(true, a, b, c)
	conform(t, url)
	t.Run("mixed batches", func(t *testing.T) { countsInEveryShard(t, url) })
	t.Run("hash tags off", func(t *testing.T) {
		s := open(t, redis.Options{URL: start(false, a, b, c)})
		if s.Misconfigured() == nil {
			t.Error("the store opened as if it could count")
		}
		wantMisconfigured(t, s, "hash tag")
	})
	t.Run("hash tags off, over one server", func(t *testing.T) { countsInEveryShard(t, start(false, a)) })
	t.Run("lost data", func(t *testing.T) {
		a, b := testenv.StartRedis(t), testenv.StartRedis(t)
		seesLoss(t, start(true, a, b), a, b)
	})
	t.Run("full", func(t *testing.T) { decidesWhenFull(t, url, a, b, c) })
	t.Run("evictions", func(t *testing.T) { seesEvictions(t, url, b) })
}

func TestBehindEnvoysRedisProxy(t *testing.T) {
	t.Parallel()
	behindAProxy(t, func(hashTags bool, servers ...*testenv.Redis) string {
		return testenv.StartEnvoyRedisProxy(t, testenv.Envoy140, hashTags, servers...)
	})
}

func TestAnAddressThatComesToStandForSeveralServers(t *testing.T) {
	t.Parallel()
	a, b := testenv.StartRedis(t), testenv.StartRedis(t)
	p := startProxy(t, a.Addr)
	s := open(t, redis.Options{URL: "redis://" + p.addr})
	if s.Sharded() {
		t.Fatal("one server was taken for several")
	}
	p.target.Store(strings.TrimPrefix(testenv.StartEnvoyRedisProxy(t, testenv.Envoy136, true, a, b), "redis://"))
	a.Do("client", "kill", "type", "normal")
	testenv.Eventually(t, "the servers to be found", s.Sharded)
	startLoad(t, s).verify(false)
}

// A cluster of one node whose user may not ask CLUSTER answers as Redis Enterprise does.
func TestSimulatedEnterprise(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedisCluster(t, 1).Primaries[0]
	r.Do("acl", "setuser", "default", "-cluster")
	conform(t, r.URL())
	countsInEveryShard(t, r.URL())
}

func TestSimulatedServerless(t *testing.T) {
	t.Parallel()
	url := startServerless(t, testenv.StartRedisCluster(t, 1).Primaries[0].Addr)
	conform(t, url)
	countsInEveryShard(t, url)
}

// startServerless refuses, in front of a real Redis, a script with no key and the commands that manage a server.
func startServerless(t *testing.T, target string) (url string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	serve := func(client net.Conn) {
		defer client.Close()
		server, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }()
		for from, to := bufio.NewReader(client), bufio.NewWriter(server); ; {
			words, err := readCommand(from)
			if err != nil {
				return
			}
			if name := strings.ToLower(words[0]); name == "config" || (strings.HasPrefix(name, "eval") && words[2] == "0") {
				// Redis gives the refusal, so that it comes in its turn.
				words = []string{"eval", "return redis.error_reply('ERR Lua scripts without any input keys are not supported')", "0"}
			}
			fmt.Fprintf(to, "*%d\r\n", len(words))
			for _, word := range words {
				fmt.Fprintf(to, "$%d\r\n%s\r\n", len(word), word)
			}
			if from.Buffered() == 0 && to.Flush() != nil {
				return
			}
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go serve(client)
		}
	}()
	return "redis://" + listener.Addr().String()
}

func readCommand(from *bufio.Reader) ([]string, error) {
	length := func() (int, error) {
		line, err := from.ReadString('\n')
		if err != nil {
			return 0, err
		}
		return strconv.Atoi(strings.TrimSpace(line[1:]))
	}
	count, err := length()
	words := make([]string, count)
	for i := 0; i < count && err == nil; i++ {
		var size int
		if size, err = length(); err == nil {
			word := make([]byte, size+len("\r\n"))
			_, err = io.ReadFull(from, word)
			words[i] = string(word[:size])
		}
	}
	return words, err
}
