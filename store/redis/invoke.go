package redis

import (
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/store"
)

// invocation is one run of a script.
type invocation struct {
	script *script
	args   []any
	asking bool // for a slot that is moving to this node

	bySource bool
	written  bool
	cmd      *goredis.Cmd
}

// begin starts the arguments; the caller appends the keys and the rest.
func (v *invocation) begin(s *script, keys int) {
	v.script, v.bySource = s, false
	v.args = append(v.args[:0], "evalsha", v, keys)
}

// MarshalBinary gives the script's argument. go-redis calls it only when it
// writes to a connection that is ready, so a failure before that changed nothing.
func (v *invocation) MarshalBinary() ([]byte, error) {
	v.written = true
	if v.bySource {
		return v.script.source, nil
	}
	return v.script.sha, nil
}

// invoke runs scripts in one round trip, and in a second those that Redis did
// not know, which therefore did not run. It sends nothing else twice.
func invoke(ctx context.Context, client *goredis.Client, all ...*invocation) {
	for _, v := range all {
		v.written, v.cmd = false, goredis.NewCmd(ctx, v.args...)
	}
	if len(all) == 0 {
		return
	}
	if len(all) == 1 && !all[0].asking {
		all[0].cmd.SetErr(client.Process(ctx, all[0].cmd))
	} else {
		pipeline(ctx, client, all)
	}

	var unknown []*invocation
	for _, v := range all {
		if err := v.cmd.Err(); err != nil && !v.bySource && errorCode(err) == "NOSCRIPT" {
			v.args[0], v.bySource = "eval", true
			unknown = append(unknown, v)
		}
	}
	if len(unknown) > 0 {
		invoke(ctx, client, unknown...)
	}
}

func pipeline(ctx context.Context, client *goredis.Client, all []*invocation) {
	pipe := client.Pipeline()
	for _, v := range all {
		if v.asking {
			pipe.Do(ctx, "asking")
		}
		_ = pipe.Process(ctx, v.cmd) // It only queues.
	}
	_, err := pipe.Exec(ctx)
	for _, v := range all {
		if v.cmd.Val() == nil && v.cmd.Err() == nil {
			v.cmd.SetErr(err)
		}
	}
}

// wrappedCode finds a code that is not the first word: Redis 6.2 puts that of a
// script's command after the script's line, and Redis Enterprise puts ERR first.
var wrappedCode = regexp.MustCompile(`(?:: -?|^ERR )(OOM|NOROOM|READONLY|MISCONF|NOREPLICAS|WRONGTYPE|CROSSSLOT) `)

// errorCode returns the code of an error that Redis sent, or "".
func errorCode(err error) string {
	reply, ok := errors.AsType[goredis.Error](err)
	if !ok {
		return ""
	}
	code, _, _ := strings.Cut(reply.Error(), " ")
	if code == "ERR" || strings.HasPrefix(code, "@user_script") {
		if found := wrappedCode.FindStringSubmatch(reply.Error()); found != nil {
			return found[1]
		}
	}
	return code
}

// retry is an error after which nothing has run, and another try may succeed.
type retry struct {
	error
	// to is where a MOVED or an ASK points.
	to     string
	asking bool
}

func (r *retry) Unwrap() error { return r.error }

// doubt is an error after which the change may have been made.
type doubt struct{ cause error }

func (d *doubt) Error() string   { return store.ErrUncertain.Error() + ": " + d.cause.Error() }
func (d *doubt) Unwrap() []error { return []error{store.ErrUncertain, d.cause} }

func uncertain(err error) error { return &doubt{cause: certain(err)} }

// certain takes the doubt out of an error, for a call that writes nothing.
func certain(err error) error {
	if d, ok := errors.AsType[*doubt](err); ok {
		return d.cause
	}
	return err
}

// verdict turns an invocation's error into ours, and says whether it means that the node is unwell.
func (n *node) verdict(v *invocation) (unwell bool, _ error) {
	cause := v.cmd.Err()
	if cause == nil {
		return false, nil
	}
	err := n.store.endpoint.describe(n.addr, cause)
	if !v.written {
		return true, err
	}
	switch code := errorCode(cause); code {
	case "":
		return true, uncertain(err)
	case "MOVED", "ASK":
		return false, n.redirect(code, cause, err)
	case "CROSSSLOT":
		if n.store.sharded() {
			return false, fmt.Errorf("%w: %w", errSharded, err)
		}
		n.store.learn(reachSlotted)
		return false, &retry{error: fmt.Errorf("%w: %w", errSharded, err)}
	case "TRYAGAIN":
		return false, &retry{error: err}
	case "READONLY", "LOADING", "MASTERDOWN":
		return true, &retry{error: err}
	case "BUSY", "NOAUTH", "MISCONF", "NOREPLICAS":
		return true, err
	case "OOM", "NOROOM":
		return false, fmt.Errorf("%w: %w", store.ErrFull, err)
	case "CLUSTERDOWN":
		n.store.topology.suspect()
		return false, err
	case "NOPERM", "WRONGTYPE":
		if !strings.Contains(cause.Error(), "script:") || code == "WRONGTYPE" {
			return false, err
		}
	}
	// A script that fails keeps the writes that it has made.
	return false, uncertain(err)
}

func (n *node) redirect(code string, cause, err error) error {
	words := strings.Fields(cause.Error())
	if n.store.endpoint.mode == modeSentinel || len(words) != 3 {
		return err
	}
	n.store.learn(reachCluster)
	return &retry{error: err, to: announced(words[2], n.addr), asking: code == "ASK"}
}

// announced repairs an address from a cluster node, which leaves out its own
// host if it does not know it, and the brackets around an IPv6 one.
func announced(addr, by string) string {
	colon := strings.LastIndexByte(addr, ':')
	if _, err := strconv.Atoi(addr[colon+1:]); colon < 0 || err != nil {
		return by
	}
	host := strings.Trim(addr[:colon], "[]")
	if host == "" || host == "?" {
		host, _, _ = net.SplitHostPort(by)
	}
	return net.JoinHostPort(host, addr[colon+1:])
}
