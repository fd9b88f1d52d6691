package e2e

import (
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// A gRPC server hangs up at the third ping that it thinks too early, which by default is any on an idle connection.
// The client pings every 10 s; this pings sooner, so as not to wait a minute.
func TestTheServerTakesPingsOnAnIdleConnection(t *testing.T) {
	t.Parallel()
	conn, err := net.Dial("tcp", testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "guard.yaml", guardPolicy)).GRPC)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	frames := http2.NewFramer(conn, conn)
	if _, err = io.WriteString(conn, http2.ClientPreface); err == nil {
		err = frames.WriteSettings()
	}
	for ping := 0; ping < 5 && err == nil; ping++ {
		time.Sleep(600 * time.Millisecond)
		err = frames.WritePing(false, [8]byte{})
		for answered := false; !answered && err == nil; {
			var frame http2.Frame
			frame, err = frames.ReadFrame()
			if bye, ok := frame.(*http2.GoAwayFrame); ok {
				t.Fatalf("ping %d: %s", ping, bye.DebugData())
			}
			_, answered = frame.(*http2.PingFrame)
		}
	}
	if err != nil {
		t.Fatal(err)
	}
}
