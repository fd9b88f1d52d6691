package jwtauth

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/policy"
)

var now = time.Unix(1_800_000_000, 0)

type claims = map[string]any

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keyPair(t *testing.T, algorithm string) (private, public []byte) {
	t.Helper()
	private, public, err := jwtkeys.GenerateKey(algorithm)
	if err != nil {
		t.Fatal(err)
	}
	return private, public
}

func sign(key jose.SigningKey, payload string) string {
	return must(must(must(jose.NewSigner(key, nil)).Sign([]byte(payload))).CompactSerialize())
}

func TestEachAlgorithm(t *testing.T) {
	for _, algorithm := range []string{"ES256", "RS256", "EdDSA"} {
		private, public := keyPair(t, algorithm)
		v := must(New(&policy.JWT{Keys: public}, nil))
		got, err := v.Verify(t.Context(), must(jwtkeys.Issue(private, claims{"id": int64(1<<62 + 1)})), now)
		if err != nil || got["id"] != json.Number("4611686018427387905") {
			t.Errorf("%s: %v, %v", algorithm, got, err)
		}
	}
}

func TestBadTokensGiveNoClaims(t *testing.T) {
	private, public := keyPair(t, "ES256")
	stranger, _ := keyPair(t, "ES256")
	v := must(New(&policy.JWT{Keys: public, Issuer: "me", Audience: "you", RequireExp: true}, nil))
	issue := func(key []byte, name string, value any) string {
		c := claims{"iss": "me", "aud": "you", "exp": now.Unix() + 1, name: value}
		if c[name] = value; value == nil {
			delete(c, name)
		}
		return must(jwtkeys.Issue(key, c))
	}
	parts := strings.Split(issue(private, "tier", 1), ".")
	raised := strings.Split(issue(private, "tier", 1000), ".")[1]
	unsigned := base64.RawURLEncoding.EncodeToString([]byte(`{"alg":"none"}`))
	for i, tc := range []struct {
		token string
		want  error
	}{
		{strings.Join(parts, "."), nil},
		{issue(private, "aud", []string{"them", "you"}), nil},
		{issue(private, "nbf", now.Unix()+30), nil},
		{issue(private, "nbf", now.Unix()+31), errEarly},
		{issue(private, "exp", now.Unix()), errExpired},
		{issue(private, "exp", 0), errExpired},
		{issue(private, "exp", nil), errNoExpiry},
		{issue(private, "exp", "never"), errClaims},
		{issue(private, "iss", "other"), errIssuer},
		{issue(private, "iss", []string{"me"}), errIssuer},
		{issue(private, "aud", nil), errAudience},
		{issue(private, "aud", []any{claims{}}), errAudience},
		{must(jwtkeys.Issue(private, nil)), errClaims},
		{issue(stranger, "tier", 1), errSignature},
		{parts[0] + "." + raised + "." + parts[2], errSignature},
		{parts[0] + "." + parts[1] + ".", errSignature},
		{unsigned + "." + parts[1] + ".", errMalformed},
		{sign(jose.SigningKey{Algorithm: jose.HS256, Key: public}, `{"iss":"me"}`), errMalformed},
		{"not.a.token", errMalformed},
		{strings.Repeat("a", maxToken+1), errMalformed},
	} {
		for range 2 { // the second may come from the cache
			if got, err := v.Verify(t.Context(), tc.token, now); !errors.Is(err, tc.want) || (got == nil) != (err != nil) {
				t.Errorf("case %d: got %v, %v; want %v", i, got, err, tc.want)
			}
		}
	}
}

func TestACachedTokenStillExpires(t *testing.T) {
	private, public := keyPair(t, "EdDSA")
	v := must(New(&policy.JWT{Keys: public}, nil))
	token := must(jwtkeys.Issue(private, claims{"exp": now.Unix() + 60}))
	if _, err := v.Verify(t.Context(), token, now.Add(time.Minute-time.Millisecond)); err != nil {
		t.Fatal(err)
	}
	if _, ok := v.fixed.verified.GetIfPresent(sha256.Sum256([]byte(token))); !ok {
		t.Fatal("the token was not cached")
	}
	if _, err := v.Verify(t.Context(), token, now.Add(time.Minute)); !errors.Is(err, errExpired) {
		t.Errorf("at exp: %v", err)
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	set := newKeySet(nil)
	for i := range 1000 {
		set.verified.Set(sha256.Sum256(fmt.Append(nil, i)), &token{size: maxToken})
	}
	if set.verified.CleanUp(); set.verified.EstimatedSize() > cacheWeight/maxToken {
		t.Errorf("%d large tokens are cached", set.verified.EstimatedSize())
	}
}
