package hold_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quotaweir/quotaweir/server/internal/hold"
)

func TestCaps(t *testing.T) {
	room := hold.New(3, 2)
	take := func(key string, want bool) *hold.Place {
		t.Helper()
		p := room.Place()
		if got := p.Hold(key); got != want {
			t.Fatalf("Hold(%q) with %d held = %v", key, room.Held(), got)
		}
		return &p
	}
	first := take("greedy", true)
	take("greedy", true)
	take("greedy", false).Free() // a refused claim frees nothing
	take("other", true)
	take("third", false)

	first.Free()
	first.Free()
	if room.Held() != 2 {
		t.Fatalf("%d held, want 2", room.Held())
	}
	take("greedy", true)
}

func TestWait(t *testing.T) {
	tests := []struct {
		name    string
		timeout time.Duration
		after1s func(room *hold.Room, hangUp func())
		took    time.Duration
		err     error
	}{
		{"the whole delay", time.Hour, func(*hold.Room, func()) {}, time.Minute, nil},
		{"a hang-up", time.Hour, func(_ *hold.Room, hangUp func()) { hangUp() }, time.Second, context.Canceled},
		{"shutdown", time.Hour, func(room *hold.Room, _ func()) { room.Release(); room.Release() }, time.Second, nil},
		{"a deadline just too near", time.Minute, func(*hold.Room, func()) {}, time.Minute - 10*time.Millisecond, nil},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				room := hold.New(1, 1)
				ctx, hangUp := context.WithTimeout(t.Context(), tt.timeout)
				defer hangUp()
				time.AfterFunc(time.Second, func() { tt.after1s(room, hangUp) })
				p, start := room.Place(), time.Now()
				if err := p.Wait(ctx, time.Minute); !errors.Is(err, tt.err) || time.Since(start) != tt.took {
					t.Errorf("got %v after %v, want %v after %v", err, time.Since(start), tt.err, tt.took)
				}
			})
		})
	}
}

func TestNoPlaceAfterRelease(t *testing.T) {
	room := hold.New(1, 1)
	room.Release()
	if p := room.Place(); p.Hold("key") {
		t.Error("got a place, and so a delay that would not be served")
	}
}
