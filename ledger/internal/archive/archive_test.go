package archive

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/parquet-go/parquet-go"

	"github.com/quotaweir/quotaweir/amount"
)

var day = time.Date(2026, 3, 8, 0, 0, 0, 0, time.UTC)

func rows(yield func(*Row, error) bool) {
	_ = yield(&Row{Tenant: "acme", EventTime: day, EndedAt: &day, Meters: map[string]Decimal{"bytes": DecimalOf(amount.Max)}}, nil) &&
		yield(&Row{Tenant: "acme", EventTime: day}, nil)
}

func checkFile(t *testing.T, data []byte) {
	t.Helper()
	got, err := parquet.Read[Row](bytes.NewReader(data), int64(len(data)))
	if err != nil || len(got) != 2 {
		t.Fatalf("read %d rows: %v", len(got), err)
	}
	if got[0].Meters["bytes"] != DecimalOf(amount.Max) || !got[0].EndedAt.Equal(day) || got[1].EndedAt != nil {
		t.Errorf("read %+v", got)
	}
}

func TestFolder(t *testing.T) {
	dir := t.TempDir()
	a, err := Open(dir, S3{})
	if err != nil {
		t.Fatal(err)
	}
	if n, err := a.Save(t.Context(), Name(day, "s"), rows); n != 2 || err != nil {
		t.Fatalf("saved %d: %v", n, err)
	}
	cut := errors.New("cut off")
	if _, err := a.Save(t.Context(), Name(day, "s"), func(yield func(*Row, error) bool) { yield(nil, cut) }); !errors.Is(err, cut) {
		t.Errorf("got %v, want the reader's error", err)
	}
	data, err := os.ReadFile(filepath.Join(dir, "day=2026-03-08", "events-v1-s.parquet"))
	if err != nil {
		t.Fatal(err)
	}
	checkFile(t, data)
}

func TestBucket(t *testing.T) {
	backend := s3mem.New()
	if err := backend.CreateBucket("usage"); err != nil {
		t.Fatal(err)
	}
	s3 := gofakes3.New(backend).Server()
	srv := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !strings.Contains(r.Header.Get("Authorization"), "Credential=good/"):
			w.WriteHeader(http.StatusForbidden)
		case r.Method == http.MethodGet && strings.Contains(r.URL.Path, "rotten"):
			w.Header().Set("Last-Modified", day.Format(http.TimeFormat))
			w.Write([]byte("PAR1"))
		default:
			s3.ServeHTTP(w, r)
		}
	}))
	defer srv.Close()
	save := func(prefix, accessKey string) error {
		a, err := Open("s3://usage/"+prefix, S3{Endpoint: srv.URL, AccessKey: accessKey, SecretKey: "secret"})
		if err != nil {
			t.Fatal(err)
		}
		_, err = a.Save(t.Context(), Name(day, "s"), rows)
		return err
	}
	if err := save("site/", "good"); err != nil {
		t.Fatal(err)
	}
	object, err := backend.GetObject("usage", "site/day=2026-03-08/events-v1-s.parquet", nil)
	if err != nil {
		t.Fatal(err)
	}
	data, _ := io.ReadAll(object.Contents)
	checkFile(t, data)

	if err := save("site", "bad"); err == nil {
		t.Error("a refused upload passed")
	}
	if err := save("rotten", "good"); err == nil || !strings.Contains(err.Error(), "differs") {
		t.Errorf("a damaged upload: %v", err)
	}
}

func TestSettingsAreChecked(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	for want, c := range map[string]struct {
		location string
		s3       S3
	}{
		"needs an access key": {"s3://usage", S3{Endpoint: "http://127.0.0.1"}},
		"S3 endpoint":         {"s3://usage", S3{Endpoint: "127.0.0.1"}},
		"Bucket name":         {"s3://", S3{}},
		"must be a folder":    {"ftp://usage", S3{}},
	} {
		if _, err := Open(c.location, c.s3); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", c.location, err, want)
		}
	}
}
