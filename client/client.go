// Package client calls a quotaweir server from a Go service.
//
// [Client.Middleware], [Client.UnaryInterceptor] and [Client.StreamInterceptor]
// put a policy in front of handlers, with no Envoy. [Client.Wait] and
// [Client.Reserve] ask about any other work. The package links neither Redis,
// CEL nor PostgreSQL.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// Options configures a [Client]. The zero value suits a sidecar on loopback.
type Options struct {
	// Domain names the policy's domain. It may be empty when the server has only
	// one. The middleware and the interceptors can also go by the request's host.
	Domain string
	// Token is the server's --api-token.
	Token string
	// TLS, if set, secures the connection.
	TLS *tls.Config
	// Timeout bounds each call to the server, not a delay. The default is a second.
	Timeout time.Duration
	// DialOptions follow the client's own, and so win over them.
	DialOptions []grpc.DialOption
}

// Client is a connection to quotaweir. It is safe for concurrent use.
type Client struct {
	conn    *grpc.ClientConn
	quota   quotaweirv1.QuotaServiceClient
	domain  string
	timeout time.Duration
	auth    metadata.MD
}

// New returns a client for the gRPC port at target, such as "127.0.0.1:8081" or
// "unix:///run/quotaweir/grpc.sock". The server need not be up yet.
func New(target string, opts Options) (*Client, error) {
	switch {
	case target == "":
		return nil, errors.New("quotaweir: the server's address is empty")
	case opts.Timeout < 0:
		return nil, fmt.Errorf("quotaweir: the timeout %v is negative", opts.Timeout)
	case strings.ContainsFunc(opts.Token, func(r rune) bool { return r < ' ' || r > '~' }):
		return nil, errors.New("quotaweir: the token holds a line break or another character outside printable ASCII")
	}
	transport := insecure.NewCredentials()
	if opts.TLS != nil {
		transport = markedTLS{credentials.NewTLS(opts.TLS)}
	}
	// gRPC's default backoff grows to two minutes, which would outlast an outage by as much.
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 100*time.Millisecond, time.Second
	conn, err := grpc.NewClient(target, append([]grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 5 * time.Second}),
		// A connection that goes silent, with no reset, would otherwise fail every call until the kernel gives up.
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second, PermitWithoutStream: true}),
	}, opts.DialOptions...)...)
	if err != nil {
		return nil, fmt.Errorf("quotaweir: %w", err)
	}
	conn.Connect()
	c := &Client{
		conn:    conn,
		quota:   quotaweirv1.NewQuotaServiceClient(conn),
		domain:  opts.Domain,
		timeout: cmp.Or(opts.Timeout, time.Second),
	}
	if opts.Token != "" {
		c.auth = metadata.Pairs("authorization", "Bearer "+opts.Token)
	}
	return c, nil
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

// call makes the context for one call. It drops the outgoing metadata of ctx,
// which may hold credentials meant for another service.
func (c *Client) call(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(metadata.NewOutgoingContext(ctx, c.auth), c.timeout)
}
