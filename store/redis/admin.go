package redis

import (
	"context"
	"errors"
	"fmt"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// adminTimeout bounds one step of work that no decision waits for.
const adminTimeout = 5 * time.Second

func (s *Store) adminContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, max(adminTimeout, s.timeout))
}

func newInvocation(s *script, keys []string, args ...any) *invocation {
	v := new(invocation)
	v.begin(s, len(keys))
	for _, key := range keys {
		v.args = append(v.args, key)
	}
	v.args = append(v.args, args...)
	return v
}

// eval runs a script that returns a list of strings, outside the queue of decisions.
func (s *Store) eval(ctx context.Context, shard uint16, v *invocation) ([]string, error) {
	limited, cancel := s.adminContext(ctx)
	defer cancel()
	n, err := s.topology.route(shard)
	for err == nil {
		if err = n.ready(limited); err == nil {
			invoke(limited, n.admin, v)
			var unwell bool
			if unwell, err = n.verdict(v); err == nil {
				return v.strings()
			}
			if unwell && ctx.Err() == nil {
				s.report(err)
				n.observe(err)
			}
		}
		again, ok := errors.AsType[*retry](err)
		if !ok {
			break
		}
		v.asking = again.asking
		n, err = s.topology.follow(again, shard)
	}
	return nil, err
}

// ready returns why n should not be asked now, if there is a reason.
func (n *node) ready(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.retired {
		return &retry{error: errClosed}
	}
	return n.breaker.err()
}

// ask runs a script that returns a list of strings on n, whatever its breaker says.
func (n *node) ask(ctx context.Context, client *goredis.Client, v *invocation) ([]string, error) {
	invoke(ctx, client, v)
	return n.strings(v)
}

func (n *node) strings(v *invocation) ([]string, error) {
	if _, err := n.verdict(v); err != nil {
		return nil, certain(err)
	}
	return v.strings()
}

func (v *invocation) strings() ([]string, error) {
	list, err := v.cmd.StringSlice()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errGarbled, err)
	}
	return list, nil
}

// primaries returns the homes that each node has, or an error if some have none.
func (s *Store) primaries() (homes map[*node][]uint16, err error) {
	homes = map[*node][]uint16{}
	for i := range s.topology.routes {
		shard := uint16(i)
		if s.home(shard) != shard {
			break
		}
		if n, unrouted := s.topology.route(shard); unrouted != nil {
			err = unrouted
		} else {
			homes[n] = append(homes[n], shard)
		}
	}
	return homes, err
}
