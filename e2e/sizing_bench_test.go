package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

const sizingPolicy = `
domain: d
access_keys: {header: x-access-key}
attributes: {team: {header: x-team}}
limits:
  - {name: daily, key: [user], quota: 10, per: day}
  - {name: tokens, key: [team], meter: tokens, quota: 1000000000, per: day}
  - {name: paced, match: {team: paced}, quota: 0, per: day, over: {action: delay, delay: 50s}}
`

// sized is a quotaweir whose memory can be read.
type sized struct {
	*testenv.Quotaweir
	b        *testing.B
	profiles string
	conn     *grpc.ClientConn
}

func startSized(b *testing.B, args ...string) *sized {
	s := &sized{b: b, profiles: launch.Addr(testenv.FreePort(b))}
	s.Quotaweir = testenv.StartQuotaweir(b, append(args, "--pprof", s.profiles, "--policy", testenv.Write(b, "policy.yaml", sizingPolicy))...)
	var err error
	if s.conn, err = grpc.NewClient(s.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials())); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = s.conn.Close() })
	return s
}

// live returns the bytes of heap and stack that are in use after a collection.
func (s *sized) live() (bytes float64) {
	var text []byte
	collect := "http://" + s.profiles + "/debug/pprof/heap?gc=1"
	for _, url := range []string{collect, collect, s.URL + "/metrics"} {
		resp, err := http.Get(url)
		if err != nil {
			s.b.Fatal(err)
		}
		text, _ = io.ReadAll(resp.Body)
		resp.Body.Close()
	}
	for _, name := range []string{"go_memstats_heap_alloc_bytes", "go_memstats_stack_inuse_bytes"} {
		var n float64
		_, line, _ := strings.Cut(string(text), "\n"+name+" ")
		if _, err := fmt.Sscan(line, &n); err != nil {
			s.b.Fatal(name, err)
		}
		bytes += n
	}
	return bytes
}

// each reports what n of something add.
func (s *sized) each(n int, add func(i int) error) {
	before := s.live()
	var calls errgroup.Group
	calls.SetLimit(32)
	for i := range n {
		calls.Go(func() error { return add(i) })
	}
	if err := calls.Wait(); err != nil {
		s.b.Fatal(err)
	}
	s.b.ReportMetric((s.live()-before)/float64(n), "bytes-each")
}

// converse opens an ext_proc call, gets an answer to each message, and leaves the call open.
func (s *sized) converse(messages ...*extprocv3.ProcessingRequest) error {
	stream, err := extprocv3.NewExternalProcessorClient(s.conn).Process(s.b.Context(), grpc.MaxCallRecvMsgSize(32<<20))
	for _, m := range messages {
		if err == nil {
			err = stream.Send(m)
		}
		if err == nil {
			var answer *extprocv3.ProcessingResponse
			if answer, err = stream.Recv(); answer.GetImmediateResponse() != nil {
				return fmt.Errorf("denied: %v", answer)
			}
		}
	}
	return err
}

func sizingHeaders(pairs ...string) *extprocv3.HttpHeaders {
	headers := new(corev3.HeaderMap)
	for i := 0; i < len(pairs); i += 2 {
		headers.Headers = append(headers.Headers, &corev3.HeaderValue{Key: pairs[i], Value: pairs[i+1]})
	}
	return &extprocv3.HttpHeaders{Headers: headers}
}

func sizingPrompt(team string) []*extprocv3.ProcessingRequest {
	headers := sizingHeaders(":method", "POST", ":path", procChat, "x-team", team, "authorization", strings.Repeat("t", 500))
	return []*extprocv3.ProcessingRequest{
		{Request: &extprocv3.ProcessingRequest_RequestHeaders{RequestHeaders: headers}},
		{Request: &extprocv3.ProcessingRequest_RequestBody{RequestBody: &extprocv3.HttpBody{Body: []byte(procStreamBody), EndOfStream: true}}},
	}
}

func sizingSecret(i int) string { return "qwk_" + strconv.Itoa(i) }

// redisWithTenants returns the URL of a Redis that holds n tenants with a key each.
func redisWithTenants(b *testing.B, n int) string {
	url := testenv.StartRedis(b).URL()
	st, err := redis.Open(redis.Options{URL: url, Timeout: time.Minute})
	if err != nil {
		b.Fatal(err)
	}
	defer st.Close()
	var entries []store.Entry
	for i := range n {
		id := fmt.Sprintf("tenant-%08d", i)
		tenant, _ := (&account.Tenant{ID: id, Plan: "pro"}).Entry()
		key, _ := (&account.Key{ID: fmt.Sprintf("key_%026d", i), Tenant: id}).Entry(account.HashOf(sizingSecret(i)))
		if entries = append(entries, tenant, key); i == n-1 {
			entries = append(entries, store.Entry{Key: account.CompleteKey, Value: []byte("1")})
		}
		if len(entries) >= 1000 || i == n-1 {
			if err := st.Publish(b.Context(), account.Table, entries...); err != nil {
				b.Fatal(err)
			}
			entries = nil
		}
	}
	return url
}

// BenchmarkSizing reports the live memory that each of the things which a replica holds takes. Run it with -benchtime 1x.
func BenchmarkSizing(b *testing.B) {
	b.Run("counter", func(b *testing.B) {
		s := startSized(b)
		s.each(100_000, func(i int) error {
			_, err := pb.NewQuotaServiceClient(s.conn).CheckQuota(b.Context(), &pb.CheckQuotaRequest{
				Attributes: map[string]string{"user": fmt.Sprintf("%036d", i)},
			})
			return err
		})
	})
	b.Run("held call", func(b *testing.B) {
		s := startSized(b, "--max-held", "5000", "--max-held-per-key", "5000")
		s.each(5000, func(int) error { return s.converse(sizingPrompt("paced")...) })
	})
	b.Run("stream", func(b *testing.B) {
		s := startSized(b)
		head := sizingHeaders(":status", "200", "content-type", "text/event-stream")
		piece := &extprocv3.HttpBody{Body: []byte(procDelta)}
		messages := append(sizingPrompt("red"),
			&extprocv3.ProcessingRequest{Request: &extprocv3.ProcessingRequest_ResponseHeaders{ResponseHeaders: head}},
			&extprocv3.ProcessingRequest{Request: &extprocv3.ProcessingRequest_ResponseBody{ResponseBody: piece}})
		s.each(5000, func(int) error { return s.converse(messages...) })
	})
	// The time is that from the start to readiness, at which the last key to arrive must work.
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(n, " tenants"), func(b *testing.B) {
			empty, url := startSized(b, "--redis", redisWithTenants(b, 1)).live(), redisWithTenants(b, n)
			b.ResetTimer()
			s := startSized(b, "--redis", url)
			answer, err := procCall(s.Quotaweir, "/v1/check", fmt.Sprintf(`{"attributes": {"access_key": %q}}`, sizingSecret(n-1)))
			if b.StopTimer(); err != nil || answer.Decision != "DECISION_ALLOW" {
				b.Fatalf("as soon as it is ready: %+v, %v", answer, err)
			}
			b.ReportMetric((s.live()-empty)/float64(n), "bytes-each")
		})
	}
}
