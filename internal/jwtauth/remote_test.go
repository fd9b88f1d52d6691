package jwtauth

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/internal/remote"
	"github.com/quotaweir/quotaweir/policy"
)

const minInterval, refreshEvery = remote.MinInterval, remote.RefreshEvery

// issuer serves a JWKS, or an error while its body is empty.
type issuer struct {
	*Verifier
	t       *testing.T
	body    atomic.Value
	fetches atomic.Int32
	stall   sync.RWMutex
}

func newIssuer(t *testing.T, kids ...string) *issuer {
	i := &issuer{t: t}
	i.publish(kids...)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		i.stall.RLock()
		defer i.stall.RUnlock()
		i.fetches.Add(1)
		if body := i.body.Load(); body == "" {
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			fmt.Fprint(w, body)
		}
	}))
	t.Cleanup(server.Close)
	i.Verifier = must(New(&policy.JWT{JWKSURL: server.URL}, slog.New(slog.DiscardHandler)))
	return i
}

func keyNamed(kid string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(kid))
	return ed25519.NewKeyFromSeed(seed[:])
}

func tokenOf(kid string) string {
	return sign(jose.SigningKey{Algorithm: jose.EdDSA, Key: jose.JSONWebKey{Key: keyNamed(kid), KeyID: kid}}, "{}")
}

func (i *issuer) publish(kids ...string) {
	var set jose.JSONWebKeySet
	for _, kid := range kids {
		set.Keys = append(set.Keys, jose.JSONWebKey{Key: keyNamed(kid).Public(), KeyID: kid})
	}
	i.body.Store(string(must(json.Marshal(set))))
}

// expect verifies a token, and lets any fetch that this began finish.
func (i *issuer) expect(kid string, after time.Duration, want error, fetches int32) {
	i.t.Helper()
	_, err := i.Verify(i.t.Context(), tokenOf(kid), now.Add(after))
	_ = i.remote.source.Wait(i.t.Context())
	if !errors.Is(err, want) || i.fetches.Load() != fetches {
		i.t.Errorf("%s after %v: got %v and %d fetches, want %v and %d", kid, after, err, i.fetches.Load(), want, fetches)
	}
}

func TestKeysRotate(t *testing.T) {
	i := newIssuer(t, "old")
	i.expect("old", 0, nil, 1)
	i.publish("old", "new")
	i.expect("new", minInterval-1, errSignature, 1)
	i.expect("new", minInterval, nil, 2)
	i.publish("new")
	i.expect("old", refreshEvery, nil, 2)
	// The refresh is in the background. After it, the cache must not vouch for the withdrawn key.
	i.expect("old", minInterval+refreshEvery, nil, 3)
	i.expect("old", minInterval+refreshEvery, errSignature, 3)
}

func TestUnknownKeysAreNoFlood(t *testing.T) {
	i := newIssuer(t, "a")
	var wg sync.WaitGroup
	for n := range 50 {
		wg.Go(func() {
			if _, err := i.Verify(t.Context(), tokenOf(fmt.Sprint(n)), now); !errors.Is(err, errSignature) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	i.expect("a", 0, nil, 1)
}

func TestTheLastGoodKeysOutliveABadAnswer(t *testing.T) {
	i := newIssuer(t, "b")
	oversized := fmt.Sprint(i.body.Load(), strings.Repeat(" ", maxJWKS))
	i.body.Store("")
	i.expect("a", 0, ErrNoKeys, 1)
	i.publish("a")
	i.expect("a", minInterval, nil, 2)
	for n, body := range []string{"", "<html>", `{"error": "busy"}`, `{"keys": null}`, oversized} {
		i.body.Store(body)
		i.expect("b", time.Duration(n+1)*time.Hour, ErrNoKeys, int32(n+3))
		i.expect("a", time.Duration(n+1)*time.Hour, nil, int32(n+3))
	}
}

func TestAFetchOutlastsAnImpatientRequest(t *testing.T) {
	i := newIssuer(t, "a")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	i.stall.Lock()
	_, err := i.Verify(ctx, tokenOf("a"), now)
	i.stall.Unlock()
	if !errors.Is(err, ErrNoKeys) {
		t.Error(err)
	}
	i.expect("a", 0, nil, 1)
}

func TestAnIssuerCanWithdrawItsOnlyKey(t *testing.T) {
	for _, body := range []string{`{"keys": []}`, `{"keys": [{"kty": "new"}]}`, `{"keys": [{"kty": "oct", "k": "AA"}]}`} {
		i := newIssuer(t, "a")
		i.expect("a", 0, nil, 1)
		i.body.Store(body)
		i.expect("a", refreshEvery, nil, 2)
		i.expect("a", refreshEvery, errSignature, 2)
		i.publish("a")
		i.expect("a", refreshEvery+minInterval, nil, 3)
	}
}
