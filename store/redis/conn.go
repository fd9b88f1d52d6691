package redis

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

// dialer returns a function that connects to Redis. See [patientConn] for patience, which may be 0.
func (e *endpoint) dialer(patience time.Duration) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		socket, _ := conn.(syscall.Conn) // TCP and Unix connections are
		if patience > 0 {
			conn = &patientConn{Conn: conn, patience: patience}
		}
		if e.tls != nil {
			secured := tls.Client(conn, e.tlsFor(addr))
			if err := secured.HandshakeContext(ctx); err != nil {
				_ = conn.Close()
				return nil, &handshakeError{err}
			}
			conn = secured
		}
		return checkedConn{conn, socket}, nil
	}
}

type handshakeError struct{ error }

func (h *handshakeError) Unwrap() error { return h.error }

// checkedConn shows go-redis the socket. It looks there before it uses an idle
// connection, and so finds that Redis has closed it before anything is written.
type checkedConn struct {
	net.Conn
	socket syscall.Conn
}

func (c checkedConn) SyscallConn() (syscall.RawConn, error) { return c.socket.SyscallConn() }

// patientConn does not blame Redis for time that this process lost. When we are
// short of CPU, a deadline passes before we have written, or with the reply
// waiting in the socket, and that must not look like an outage.
type patientConn struct {
	net.Conn
	// patience is the least that Redis has to answer in, from when we wrote.
	patience        time.Duration
	wrote, deadline time.Time
}

const (
	lastTries  = 2
	leastGrace = time.Millisecond
)

func (c *patientConn) SetReadDeadline(t time.Time) error {
	c.deadline = t
	return c.Conn.SetReadDeadline(t)
}

func (c *patientConn) Read(p []byte) (n int, err error) {
	for try := 0; ; try++ {
		if n, err = c.Conn.Read(p); try == lastTries || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		// Whatever kept us from waking in time may have kept Redis too.
		overslept := min(time.Since(c.deadline), c.patience)
		grace := max(leastGrace, overslept, c.patience-time.Since(c.wrote))
		if err := c.SetReadDeadline(time.Now().Add(grace)); err != nil {
			return n, err
		}
	}
}

func (c *patientConn) Write(p []byte) (n int, err error) {
	for try := 0; ; try++ {
		more, err := c.Conn.Write(p[n:])
		if n += more; try == lastTries || !errors.Is(err, os.ErrDeadlineExceeded) {
			c.wrote = time.Now()
			return n, err
		}
		if err := c.SetWriteDeadline(time.Now().Add(leastGrace)); err != nil {
			return n, err
		}
	}
}

// oldHandshake keeps go-redis from sending HELLO, on which twemproxy hangs up.
// go-redis then sends AUTH. A connection with no password gets a PING, so that
// a dead one still fails before a script is written to it.
type oldHandshake struct{}

type noHelloError struct{}

func (noHelloError) Error() string { return "ERR HELLO was not sent" }
func (noHelloError) RedisError()   {}

func (oldHandshake) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook {
	return func(ctx context.Context, cmd goredis.Cmder) error {
		switch cmd.Name() {
		case "hello":
			if hasPassword := len(cmd.Args()) > 2; !hasPassword {
				if err := next(ctx, goredis.NewStatusCmd(ctx, "ping")); err != nil && errorCode(err) == "" {
					return err
				}
			}
			return noHelloError{}
		case "auth":
			err := next(ctx, cmd)
			if err != nil && strings.Contains(err.Error(), "without any password configured") {
				return nil // as with HELLO: clients may get a password before Redis asks for it
			}
			return err
		}
		return next(ctx, cmd)
	}
}

func (oldHandshake) DialHook(next goredis.DialHook) goredis.DialHook { return next }

func (oldHandshake) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return next
}
