package ratelimit_test

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/ratelimit"
)

func TestTokensWhileTheIssuerComesAndGoes(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	var up atomic.Bool
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if jwk, _ := (jose.JSONWebKey{Key: key.Public()}).MarshalJSON(); up.Load() {
			fmt.Fprintf(w, `{"keys": [%s]}`, jwk)
		} else {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	defer issuer.Close()
	token := func(id string) string {
		signer, _ := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, nil)
		signed, _ := signer.Sign(fmt.Appendf(nil, `{"jti": %q}`, id))
		text, _ := signed.CompactSerialize()
		return text
	}
	policyWith := func(more string) string {
		return fmt.Sprintf("domain: d\nattributes: {id: {claim: jti}}\njwt: {jwks_url: %q, %s}", issuer.URL, more)
	}
	r := newRig(t, policyWith("invalid: deny"))
	want := func(token string, reason ratelimit.Reason, id string) {
		t.Helper()
		d, err := r.Check(t.Context(), &ratelimit.Request{Attributes: attrs("token=" + token)})
		if err != nil || d.Reason != reason || (d.Verdict == ratelimit.Deny) != (reason != "") || d.Attributes.Get("id") != id {
			t.Errorf("got %+v, %v; want the reason %q and the id %q", d, err, reason, id)
		}
	}
	reload := func(more string) {
		if err := r.SetPolicy(parse(t, policyWith(more))); err != nil {
			t.Fatal(err)
		}
	}

	want(token("a"), ratelimit.StoreUnavailable, "")
	want("not.a.token", ratelimit.Unauthenticated, "")
	if _, err := r.Status(t.Context(), "", attrs("token="+token("a"))); !errors.Is(err, ratelimit.ErrUnavailable) {
		t.Errorf("status: %v", err)
	}
	up.Store(true)
	r.pass(time.Minute)
	want(token("a"), "", "a")

	// Revoking must not cost the keys in hand, and must reach a token that is cached.
	up.Store(false)
	reload("invalid: deny, revoked: {jti: [a]}")
	want(token("a"), ratelimit.Unauthenticated, "")
	want(token("b"), "", "b")

	up.Store(true)
	reload("revoked: {jti: [a]}")
	want(token("a"), "", "")
	want(token("b"), "", "b")
}
