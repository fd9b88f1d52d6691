package intake

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

// link is a stream whose every read takes a round trip, and the time that its bytes need.
type link struct {
	transport
	delay, perMiB time.Duration
	trips         int
}

func (l *link) ReadMessageHeader(p []byte) error {
	l.trips++
	time.Sleep(l.delay + l.perMiB*time.Duration(len(p))/mib)
	return nil
}

func TestALargeMessageTakesFewRoundTripsAndKeepsItsRoom(t *testing.T) {
	for name, c := range map[string]struct {
		link  link
		trips int
	}{
		"in one zone":    {link{delay: time.Millisecond, perMiB: time.Millisecond}, 4},
		"across regions": {link{delay: 50 * time.Millisecond, perMiB: 8 * time.Millisecond}, 4},
		"at 4 MiB/s":     {link{delay: time.Millisecond, perMiB: 250 * time.Millisecond}, 16},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b, read := NewBudget(32*mib), make(chan error)
				go func() {
					_, err := b.read(t.Context(), source{&streamReader{&c.link, firstAsk}, 15 * mib, 32 * mib, Patience})
					read <- err
				}()
				synctest.Wait()
				if _, err := b.read(t.Context(), source{nil, 15 * mib, 32 * mib, arrivalTime}); !errors.Is(err, errFull) {
					t.Errorf("the one that waited got %v", err)
				}
				if err := <-read; err != nil || c.link.trips > c.trips {
					t.Errorf("got %v after %d round trips, want at most %d", err, c.link.trips, c.trips)
				}
			})
		})
	}
}
