package webhook

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

const secret = "whsec_c2VjcmV0" // "secret"

func TestSend(t *testing.T) {
	srv := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mac := hmac.New(sha256.New, []byte("secret"))
		fmt.Fprintf(mac, "m1.%s.%s", r.Header.Get("webhook-timestamp"), body)
		if want := "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil)); r.Header.Get("webhook-signature") != want || r.Header.Get("webhook-id") != "m1" {
			t.Errorf("headers %v, want the signature %s", r.Header, want)
		}
		if r.URL.Path == "/moved" {
			http.Redirect(w, r, "/", http.StatusFound)
		}
	}))
	send := func(path string) error {
		e, err := New(srv.URL+path, secret)
		if err != nil {
			t.Fatal(err)
		}
		return e.Send(t.Context(), "m1", []byte(`{"a":1}`))
	}
	if err := send("/"); err != nil {
		t.Error(err)
	}
	if err := send("/moved"); err == nil {
		t.Error("a redirect passed for a delivery")
	}
	srv.Close()
	if err := send("/hush"); err == nil || strings.Contains(err.Error(), "hush") {
		t.Errorf("got %v, want an error without the URL", err)
	}
}

func TestSettingsAreChecked(t *testing.T) {
	for _, c := range [][2]string{{"localhost/hook", secret}, {"http://localhost/", ""}, {"http://localhost/", "not base64!"}} {
		if _, err := New(c[0], c[1]); err == nil {
			t.Errorf("%q was accepted", c)
		}
	}
}

func TestRetryAfter(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"60": time.Minute, "": 0, "-5": 0, "soon": 0, "99999999999999999999999": longestRetryAfter,
		"Sun, 08 Mar 2026 12:02:00 GMT": 2 * time.Minute, "Sunday, 08-Mar-26 11:00:00 GMT": 0,
	} {
		if got := retryAfter(http.Header{"Retry-After": {value}, "Date": {"Sun, 08 Mar 2026 12:00:00 GMT"}}); got != want {
			t.Errorf("%q: got %v, want %v", value, got, want)
		}
	}
}
