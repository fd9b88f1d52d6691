package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quotaweir/quotaweir/store"
)

// settings tells a setting that can never work from an outage. A refusal counts
// as the first only until the store has once worked: a password that is changed
// under running replicas must not take them all out of service.
type settings struct {
	fault  atomic.Pointer[error] // one of faults
	worked atomic.Bool

	mu     sync.Mutex
	faults map[string]error // by node, and under "" for finding the nodes
}

// Misconfigured returns why the store can never work as it is set up, or nil:
// a wrong password, a missing right, a certificate that does not verify, or a
// proxy behind which it cannot count exactly. Every call fails with that error
// meanwhile. It wraps [store.ErrMisconfigured], and goes once its cause has.
func (s *Store) Misconfigured() error {
	if err := s.settings.fault.Load(); err != nil {
		return *err
	}
	return nil
}

// judge notes how a probe of the node at addr ended. An outage changes nothing.
func (s *Store) judge(addr string, proven bool, err error) {
	st := &s.settings
	st.mu.Lock()
	defer st.mu.Unlock()
	starting := !st.worked.Load() && !proven
	switch {
	case err == nil:
		delete(st.faults, addr)
	case errors.Is(err, errScattered), starting && lasting(err):
		if st.faults[addr] == nil {
			s.log.Error("Redis cannot work with these settings: every call fails until that is mended", "error", err)
		}
		st.faults[addr] = fmt.Errorf("%w: %v", store.ErrMisconfigured, certain(err)) //nolint:errorlint // Nothing is to be retried.
	}
	var fault *error
	for _, err := range st.faults {
		fault = &err
	}
	st.fault.Store(fault)
}

// noteProven ends the start once every node has passed a probe.
func (s *Store) noteProven() {
	all := !slices.ContainsFunc(s.topology.all(), func(n *node) bool { return !n.proven.Load() })
	if all && s.Misconfigured() == nil {
		s.settings.worked.Store(true)
	}
}

// settingError is a failure that we know a setting to have caused.
type settingError struct{ error }

// refusals are what Redis, its forks and its proxies say to a client that is set up wrongly.
var refusals = []string{
	"WRONGPASS", "NOAUTH", "NOPERM", "DENIED", "invalid password", "invalid username-password", "no password is set",
	"The user executing the script", "ACL failure in script",
	"unknown command", "unsupported command", "Unknown Redis command", "Unknown command",
	"DB index is out of range", "SELECT is not allowed", "cluster support disabled",
}

// lasting reports whether err is of a kind that no waiting cures.
func lasting(err error) bool {
	_, known := errors.AsType[*settingError](err)
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	text := err.Error()
	alert := strings.Contains(text, "remote error: tls:") && !strings.Contains(text, "tls: internal error")
	return known || unverified || alert || slices.ContainsFunc(refusals, func(words string) bool { return strings.Contains(text, words) })
}

// explain looks for TLS at only one end, which shows as no more than a connection that hangs or is closed.
func (s *Store) explain(ctx context.Context, addr string, err error) error {
	e := s.endpoint
	_, shaking := errors.AsType[*handshakeError](err)
	closed := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
	suspect := shaking || (e.tls != nil && timedOut(err)) || (e.tls == nil && closed)
	if !suspect || lasting(err) || s.settings.worked.Load() {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout/2)
	defer cancel()
	conn, dialErr := new(net.Dialer).DialContext(ctx, e.network, addr)
	if dialErr != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(connectTimeout / 2)) // A failure shows in the next step.
	switch {
	case e.tls != nil && speaksPlainly(conn):
		return e.describe(addr, &settingError{errors.New("it does not speak TLS: write redis in place of rediss")})
	case e.tls == nil && speaksTLS(ctx, conn):
		return e.describe(addr, &settingError{errors.New("it speaks only TLS: write rediss in place of redis")})
	}
	return err
}

func speaksPlainly(conn net.Conn) bool {
	_, _ = io.WriteString(conn, "*1\r\n$4\r\nPING\r\n") // A failure shows in the read.
	var first [1]byte
	_, err := conn.Read(first[:])
	return err == nil && (first[0] == '+' || first[0] == '-')
}

// speaksTLS reports whether the server shows a certificate. No name is likely to verify, nor needs to.
func speaksTLS(ctx context.Context, conn net.Conn) bool {
	err := tls.Client(conn, &tls.Config{ServerName: "redis.invalid", MinVersion: tls.VersionTLS12}).HandshakeContext(ctx)
	_, shown := errors.AsType[*tls.CertificateVerificationError](err)
	return shown || err == nil
}

func timedOut(err error) bool {
	late, ok := errors.AsType[net.Error](err)
	return ok && late.Timeout()
}
