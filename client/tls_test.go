package client

import (
	"net"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestAHangUpIsAnOutageOnlyOnceTheServerHasSpoken(t *testing.T) {
	for _, spoke := range []bool{false, true} {
		near, far := net.Pipe()
		conn := &markedConn{Conn: near}
		go func() {
			if spoke {
				_, _ = far.Write([]byte{0})
			}
			far.Close()
		}()
		_, _ = conn.Read(make([]byte, 1))
		_, err := conn.Write([]byte{0})
		if isOutage(status.Error(codes.Unavailable, err.Error())) != spoke {
			t.Errorf("the server spoke: %v, and the error is: %v", spoke, err)
		}
	}
}
