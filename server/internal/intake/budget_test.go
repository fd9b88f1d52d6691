package intake

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

const mib = 1 << 20

func whole(length int) source {
	return source{bytes.NewReader(make([]byte, length)), length, 32 * mib, Patience}
}

// dripping sends so many bytes every half second, until the test ends.
type dripping struct {
	t    *testing.T
	each int
}

func (d dripping) Read(p []byte) (int, error) {
	select {
	case <-time.After(stepTime / 2):
		return min(d.each, len(p)), nil
	case <-d.t.Context().Done():
		return 0, io.ErrClosedPipe
	}
}

func mustRead(t *testing.T, b *Budget, s source) *Body {
	t.Helper()
	body, err := b.read(t.Context(), s)
	if err != nil {
		t.Fatal(err)
	}
	return &body
}

func TestABodyIsReadWholeOrRefused(t *testing.T) {
	sizes := rapid.SampledFrom([]int{0, 1, Small - 1, Small, Small + 1, 2*Small + 2, pooled, pooled + 1, 3 * mib})
	pattern := bytes.Repeat([]byte("0123456789abcdefg"), mib/4)
	rapid.Check(t, func(t *rapid.T) {
		b, sent, limit := NewBudget(4*mib), pattern[:sizes.Draw(t, "size")], sizes.Draw(t, "limit")
		length := rapid.SampledFrom([]int{len(sent), -1}).Draw(t, "length")
		body, err := b.read(t.Context(), source{bytes.NewReader(sent), length, limit, Patience})
		if _, tooLarge := errors.AsType[*TooLargeError](err); tooLarge != (len(sent) > limit) || !tooLarge && !bytes.Equal(body.Bytes, sent) {
			t.Fatalf("read %d bytes, %v", len(body.Bytes), err)
		}
		if body.Free(); err == nil && b.InHand() != 0 {
			t.Fatalf("%d bytes stay in hand", b.InHand())
		}
	})
}

func TestAFullBudgetMakesLargeBodiesWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := NewBudget(8 * mib)
		first := mustRead(t, b, whole(4*mib))
		mustRead(t, b, whole(Small))
		if _, err := b.read(t.Context(), whole(mib)); !errors.Is(err, errFull) || b.Refused() != 1 {
			t.Errorf("got %v and %d refused, want no room", err, b.Refused())
		}
		if _, err := b.read(t.Context(), whole(8*mib+1)); !errors.Is(err, errNeverFits) {
			t.Errorf("a body larger than the budget: %v", err)
		}
		time.AfterFunc(Patience/2, first.Free)
		go func() { _, _ = b.read(t.Context(), whole(4*mib)) }()
		synctest.Wait()
		mustRead(t, b, whole(mib)) // ahead of the larger one
		time.Sleep(Patience)
		if b.InHand() != mib {
			t.Errorf("%d bytes are in hand, want one MiB", b.InHand())
		}
	})
}

func TestSlowSendersLoseTheirRoomOnlyToOthers(t *testing.T) {
	for name, each := range map[string]int{"stalled": 0, "a byte at a time": 1, "just above the pace": step} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b, lost := NewBudget(48*mib), make(chan error, 1)
				go func() {
					_, err := b.read(t.Context(), source{dripping{t, each}, 24 * mib, 32 * mib, Patience})
					lost <- err
				}()
				if time.Sleep(2 * arrivalTime); len(lost) > 0 {
					t.Fatalf("with nobody waiting: %v", <-lost)
				}
				mustRead(t, b, whole(24*mib))
				if err := <-lost; !errors.Is(err, errSlow) {
					t.Errorf("the slow one got %v", err)
				}
			})
		})
	}
}

func TestKeptBodiesLeaveRoomForWork(t *testing.T) {
	b := NewBudget(8 * mib)
	held := mustRead(t, b, whole(3*mib))
	if !held.Keep() {
		t.Fatal("no room to keep the first")
	}
	next := mustRead(t, b, whole(4*mib))
	if next.Keep() {
		t.Error("kept more than half of the budget")
	}
	if held.Free(); !next.Keep() || b.InHand() != 4*mib {
		t.Errorf("%d bytes are in hand, want 4 MiB kept", b.InHand())
	}
}
