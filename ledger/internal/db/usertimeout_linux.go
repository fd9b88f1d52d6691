package db

import (
	"cmp"
	"strings"
	"syscall"
)

// tcpUserTimeout is TCP_USER_TIMEOUT, which syscall lacks on some processors.
const tcpUserTimeout = 0x12

// userTimeout has a socket give up on data that is not acknowledged in time, as when the primary's machine has vanished.
func userTimeout(milliseconds int) func(network, address string, conn syscall.RawConn) error {
	return func(network, _ string, conn syscall.RawConn) (err error) {
		if !strings.HasPrefix(network, "tcp") {
			return nil
		}
		failed := conn.Control(func(fd uintptr) {
			err = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, tcpUserTimeout, milliseconds)
		})
		return cmp.Or(failed, err)
	}
}
