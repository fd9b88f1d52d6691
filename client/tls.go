package client

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"

	"google.golang.org/grpc/credentials"
)

// tlsMark is in the text of every error that means a certificate was refused. gRPC
// gives those the code of an outage, and keeps only the text of their cause.
const tlsMark = "tls: "

// markedTLS closes a gap in that. Under TLS 1.3 the server refuses our certificate
// after our handshake has ended, and a write may fail before its alert is read.
type markedTLS struct {
	credentials.TransportCredentials
}

func (m markedTLS) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := m.TransportCredentials.ClientHandshake(ctx, authority, raw)
	if err != nil {
		return nil, nil, err
	}
	return &markedConn{Conn: conn}, info, nil
}

func (m markedTLS) Clone() credentials.TransportCredentials {
	return markedTLS{m.TransportCredentials.Clone()}
}

type markedConn struct {
	net.Conn
	accepted atomic.Bool // the server has sent something
}

func (c *markedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.accepted.Store(true)
	}
	return n, err
}

func (c *markedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil && !c.accepted.Load() {
		err = fmt.Errorf("%sthe server hung up after the handshake, as it does on a refused certificate: %w", tlsMark, err)
	}
	return n, err
}
