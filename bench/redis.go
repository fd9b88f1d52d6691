package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

// redisServer is the one Redis that all entrants use.
type redisServer struct {
	addr    string
	pid     int
	client  *goredis.Client
	process *launch.Process // nil if it is the user's
}

func openRedis(ctx context.Context, addr string) (r *redisServer, err error) {
	r = &redisServer{addr: addr}
	if addr == "" {
		r.process, r.addr, err = launch.StartRedis()
	} else if !isLoopback(addr) {
		err = fmt.Errorf("-redis %q is not a loopback address with a port", addr)
	}
	if err != nil {
		return nil, err
	}
	r.client = goredis.NewClient(&goredis.Options{Addr: r.addr, ReadTimeout: time.Minute})
	if err := r.client.Ping(ctx).Err(); err != nil {
		r.close()
		return nil, fmt.Errorf("no answer from Redis at %s: %w", r.addr, err)
	}
	r.pid = int(r.number(ctx, "server", "process_id:"))
	return r, nil
}

func (r *redisServer) close() {
	_ = r.client.Close()
	if r.process != nil {
		r.process.Kill()
	}
}

// number reads one figure of INFO.
func (r *redisServer) number(ctx context.Context, section, label string) float64 {
	return numberAfter(r.client.Info(ctx, section).Val(), label)
}

// scriptCalls counts every script that Redis has run, those of background work included.
func (r *redisServer) scriptCalls(ctx context.Context) (calls float64) {
	stats := r.client.Info(ctx, "commandstats").Val()
	for _, command := range []string{"eval", "evalsha", "eval_ro", "evalsha_ro"} {
		calls += numberAfter(stats, "cmdstat_"+command+":calls=")
	}
	return calls
}

// held returns the requests that quotaweir's counters of a limit of bench.yaml hold.
func (r *redisServer) held(ctx context.Context, prefix, limit string) (total int64, err error) {
	counters, err := redis.Open(redis.Options{URL: "redis://" + r.addr, Prefix: prefix, Timeout: time.Minute})
	if err != nil {
		return 0, err
	}
	defer counters.Close()
	like := store.Charge{Key: store.Key{Name: "q:bench:" + limit + ":"}, Kind: store.Window}
	if limit == "user" || limit == "ip" {
		like = store.Charge{Key: store.Key{Name: "b:bench:" + limit + ":"}, Kind: store.Bucket, Rate: amount.One, Per: time.Hour}
	}
	for counter, err := range counters.Scan(ctx, like, time.Now()) {
		if err != nil {
			return 0, err
		}
		// A bucket has refilled by less than one since its first request, so rounding up is exact.
		total += (counter.Level.Used + amount.One - amount.Smallest).Whole()
	}
	return total, nil
}

// heldByPeer returns the sum of envoyproxy/ratelimit's counters for a descriptor key in this hour.
func (r *redisServer) heldByPeer(ctx context.Context, key string) (total int64, err error) {
	seen := map[string]bool{} // SCAN may repeat a key
	pattern := fmt.Sprintf("bench_%s_*_%d", key, time.Now().Truncate(time.Hour).Unix())
	err = r.scan(ctx, pattern, func(keys []string) error {
		values, err := r.client.MGet(ctx, keys...).Result()
		for i, value := range values {
			if text, live := value.(string); live && !seen[keys[i]] {
				n, _ := strconv.ParseInt(text, 10, 64) // anything else fails the check
				total, seen[keys[i]] = total+n, true
			}
		}
		return err
	})
	return total, err
}

func (r *redisServer) remove(ctx context.Context, prefix string) error {
	return r.scan(ctx, prefix+"{*", func(keys []string) error { return r.client.Del(ctx, keys...).Err() })
}

func (r *redisServer) scan(ctx context.Context, pattern string, each func(keys []string) error) error {
	for cursor := uint64(0); ; {
		keys, next, err := r.client.Scan(ctx, cursor, pattern, 5000).Result()
		if err == nil && len(keys) > 0 {
			err = each(keys)
		}
		if cursor = next; err != nil || cursor == 0 {
			return err
		}
	}
}
