package archive

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/parquet-go/parquet-go"
)

const bucketRegion = "eu-west-3"

// startBucket serves the bucket "usage", after guard has had its say.
func startBucket(t *testing.T, guard func(http.ResponseWriter, *http.Request) (answered bool)) (*s3mem.Backend, *Archive) {
	backend := s3mem.New()
	if err := backend.CreateBucket("usage"); err != nil {
		t.Fatal(err)
	}
	s3 := gofakes3.New(backend).Server()
	srv := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !guard(w, r) {
			s3.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(srv.Close)
	a, err := Open("s3://usage/site", S3{Endpoint: srv.URL, AccessKey: "key", SecretKey: "secret"})
	if err != nil {
		t.Fatal(err)
	}
	return backend, a
}

func refuse(w http.ResponseWriter, status int, code, more string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%[1]s</Message>%s</Error>", code, more)
}

func TestTheRegionIsFound(t *testing.T) {
	silent := func(w http.ResponseWriter) { refuse(w, http.StatusForbidden, "SignatureDoesNotMatch", "") }
	inBody := func(w http.ResponseWriter) {
		refuse(w, http.StatusBadRequest, "AuthorizationHeaderMalformed", "<Region>"+bucketRegion+"</Region>")
	}
	inHeader := func(w http.ResponseWriter) {
		w.Header().Set("x-amz-bucket-region", bucketRegion)
		refuse(w, http.StatusMovedPermanently, "PermanentRedirect", "")
	}
	located := func(w http.ResponseWriter) {
		fmt.Fprintf(w, "<LocationConstraint>%s</LocationConstraint>", bucketRegion)
	}
	denied := func(w http.ResponseWriter) { refuse(w, http.StatusForbidden, "AccessDenied", "") }
	unknown := func(w http.ResponseWriter) { refuse(w, http.StatusNotImplemented, "NotImplemented", "") }
	for name, c := range map[string]struct {
		region, defaultRegion string
		location, wrongRegion func(http.ResponseWriter)
	}{
		"AWS_REGION comes first":     {bucketRegion, "us-west-2", silent, silent},
		"AWS_DEFAULT_REGION":         {"", bucketRegion, silent, silent},
		"the bucket is asked":        {"", "", located, silent},
		"the key may not ask":        {"", "", denied, inBody},
		"the store cannot be asked":  {"", "", unknown, inHeader},
		"the cluster lies elsewhere": {"us-west-2", "", silent, inHeader},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("AWS_REGION", c.region)
			t.Setenv("AWS_DEFAULT_REGION", c.defaultRegion)
			_, a := startBucket(t, func(w http.ResponseWriter, r *http.Request) bool {
				switch {
				case r.URL.Query().Has("location"):
					c.location(w)
				case !strings.Contains(r.Header.Get("Authorization"), "/"+bucketRegion+"/s3/"):
					c.wrongRegion(w)
				default:
					return false
				}
				return true
			})
			if n, err := a.Save(t.Context(), Name(day, "s"), rows); n != 2 || err != nil {
				t.Errorf("saved %d: %v", n, err)
			}
		})
	}
}

func TestAProbeNeedsWhatSavingNeeds(t *testing.T) {
	var forbidden atomic.Value
	backend, a := startBucket(t, func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method == forbidden.Load() {
			refuse(w, http.StatusForbidden, "AccessDenied", "")
		}
		return r.Method == forbidden.Load()
	})
	for _, c := range []struct {
		method string
		passes bool
	}{{http.MethodPut, false}, {http.MethodGet, false}, {http.MethodDelete, true}, {"", true}} {
		forbidden.Store(c.method)
		if err := a.Probe(t.Context()); (err == nil) != c.passes {
			t.Errorf("with %q forbidden: %v", c.method, err)
		}
	}
	if left, err := backend.ListBucket("usage", nil, gofakes3.ListBucketPage{}); err != nil || len(left.Contents) != 0 {
		t.Errorf("the probe left %v, %v", left, err)
	}
}

func TestAProbeThatStaysIsAnEmptyDay(t *testing.T) {
	_, a := startBucket(t, func(_ http.ResponseWriter, r *http.Request) bool { return r.Method == http.MethodDelete })
	if err := a.Probe(t.Context()); err != nil {
		t.Fatal(err)
	}
	left, err := a.shelf.get(t.Context(), probeName)
	if err != nil {
		t.Fatal(err)
	}
	defer left.Close()
	data, _ := io.ReadAll(left)
	if got, err := parquet.Read[Row](bytes.NewReader(data), int64(len(data))); err != nil || len(got) != 0 {
		t.Errorf("a reader of every file gets %v, %v", got, err)
	}
}

func TestAProbeOutlastsThoseOfOtherReplicas(t *testing.T) {
	var reads atomic.Int64
	_, a := startBucket(t, func(w http.ResponseWriter, r *http.Request) bool {
		removed := r.Method == http.MethodGet && strings.HasSuffix(r.URL.Path, probeName) && reads.Add(1) <= 2
		if removed {
			refuse(w, http.StatusNotFound, "NoSuchKey", "")
		}
		return removed
	})
	if err := a.Probe(t.Context()); err != nil {
		t.Error(err)
	}
}
