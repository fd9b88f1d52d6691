package server_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	rlv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/server"
)

func dial(t *testing.T, addr string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return conn
}

func TestUnfinishedBodiesShareABudgetAndKeepNobodyOut(t *testing.T) {
	r := start(t, setup{})
	spaces, before := bytes.Repeat([]byte{' '}, 24*mib-1), liveHeap()
	var senders sync.WaitGroup
	for range 20 {
		conn := dial(t, r.HTTPAddr())
		senders.Go(func() {
			fmt.Fprintf(conn, "POST /v1/check HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n", len(spaces)+1)
			_, _ = conn.Write(spaces) // cut off, if it found no room
		})
	}
	senders.Wait()
	testenv.Eventually(t, "all but the budget to be freed", func() bool { return liveHeap()-before < server.DefaultBodyBudget })
	runtime.KeepAlive(spaces)
	if r.hasMetric("quotaweir_shed_bodies_total 0") {
		t.Error("the metrics do not show the bodies that were shed")
	}
	r.do(check, `{"cost": 1}`).has()
	r.do(check, `{"cost": 1}`+string(spaces)).has()
}

func TestAStalledSmallBodyGivesUpItsPlace(t *testing.T) {
	r := start(t, setup{options: server.Options{MaxInFlight: 1}})
	stalled := dial(t, r.HTTPAddr())
	fmt.Fprint(stalled, "POST /v1/check HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\nExpect: 100-continue\r\n\r\n")
	if _, err := stalled.Read(make([]byte, 100)); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "another request to be served", func() bool { return r.do(check, `{"cost": 1}`).status == http.StatusOK })
	if answer, _ := io.ReadAll(stalled); !bytes.Contains(answer, []byte("503")) || !bytes.Contains(answer, []byte("too slowly")) {
		t.Errorf("the stalled one got %q", answer)
	}
}

func TestAStalledGRPCCallGivesUpItsPlace(t *testing.T) {
	r := start(t, setup{options: server.Options{MaxInFlight: 1}})
	stalled := r.stall(pb.QuotaService_CheckQuota_FullMethodName)
	testenv.Eventually(t, "the call to take the place", func() bool { return r.hasMetric("quotaweir_calls_in_flight 1") })
	testenv.Eventually(t, "another call to be served", func() bool {
		_, err := r.quota.CheckQuota(t.Context(), ofUser("ann"))
		return err == nil
	})
	wantStatus(t, stalled.RecvMsg(new(emptypb.Empty)), codes.Unavailable, "too slowly")
	testenv.Eventually(t, "the place to be free", func() bool { return r.hasMetric("quotaweir_calls_in_flight 0") })
}

func TestStalledHealthChecksAreCappedAndKeepNobodyOut(t *testing.T) {
	r := start(t, setup{options: server.Options{MaxInFlight: 1}})
	for range 1025 {
		r.stall(grpc_health_v1.Health_Check_FullMethodName)
	}
	testenv.Eventually(t, "one to be shed", func() bool { return r.hasMetric("quotaweir_shed_calls_total 1") })
	if _, err := r.quota.CheckQuota(t.Context(), ofUser("ann")); err != nil {
		t.Error(err)
	}
	testenv.Eventually(t, "a probe to be answered", func() bool {
		_, err := grpc_health_v1.NewHealthClient(r.conn).Check(t.Context(), new(grpc_health_v1.HealthCheckRequest))
		return err == nil
	})
}

// stall begins a call, and sends no message.
func (r *rig) stall(method string) grpc.ClientStream {
	r.t.Helper()
	stream, err := r.conn.NewStream(r.t.Context(), &grpc.StreamDesc{ClientStreams: true}, method)
	if err != nil {
		r.t.Fatal(err)
	}
	return stream
}

func TestLongHeadersAreRefused(t *testing.T) {
	r := start(t, setup{options: server.Options{Public: "127.0.0.1:0"}})
	for addr, most := range map[string]int{r.HTTPAddr(): 64 << 10, r.PublicAddr(): 32 << 10} {
		for size, refused := range map[int]bool{most - 100: false, most + 8192: true} {
			conn := dial(t, addr)
			fmt.Fprintf(conn, "GET /x HTTP/1.1\r\nHost: x\r\nConnection: close\r\nCookie: %s\r\n\r\n", strings.Repeat("c", size))
			if answer, _ := io.ReadAll(conn); bytes.HasPrefix(answer, []byte("HTTP/1.1 431")) != refused {
				t.Errorf("a header of %d bytes: %.40q", size, answer)
			}
		}
	}
}

func TestIdleConnectionsGiveWayToNewOnes(t *testing.T) {
	r := start(t, setup{options: server.Options{Public: "127.0.0.1:0"}})
	idle := make([]net.Conn, 1024)
	for i := range idle {
		idle[i] = dial(t, r.PublicAddr())
	}
	request, _ := http.NewRequest(http.MethodGet, "http://"+r.PublicAddr()+"/x", nil)
	r.send(request).fails(http.StatusNotFound, "no route")
	for conn, closed := range map[net.Conn]bool{idle[0]: true, idle[1023]: false} {
		_ = conn.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
		if _, err := conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) == closed {
			t.Errorf("closed should be %v: %v", closed, err)
		}
	}
}

func objectsMadeBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.Mallocs - before.Mallocs
}

func TestDecodingStopsAtTheBound(t *testing.T) {
	r := start(t, setup{})
	const many = 400_000
	tiny, members := map[string]string{}, make([]string, many)
	for i := range many {
		tiny[strconv.Itoa(i)], members[i] = "v", `"`+strconv.Itoa(i)+`":"v"`
	}
	object := "{" + strings.Join(members, ",") + "}"
	descriptors := make([]*rlv3.RateLimitDescriptor, many)
	for i := range descriptors {
		descriptors[i] = &rlv3.RateLimitDescriptor{Entries: []*rlv3.RateLimitDescriptor_Entry{{Key: "k"}}}
	}
	overGRPC := func(method string, m proto.Message, cause string) func() {
		encoded, _ := proto.Marshal(m)
		request := new(emptypb.Empty)
		request.ProtoReflect().SetUnknown(encoded)
		return func() {
			wantStatus(t, r.conn.Invoke(t.Context(), method, request, new(emptypb.Empty)), codes.InvalidArgument, cause)
		}
	}
	overHTTP := func(route, body, cause string) func() {
		return func() {
			if got := r.do(route, body); got.status != http.StatusBadRequest || !strings.Contains(got.body, cause) {
				t.Errorf("%s: %d %.200s, want 400 naming %q", route, got.status, got.body, cause)
			}
		}
	}
	unknownFields := new(emptypb.Empty)
	unknownFields.ProtoReflect().SetUnknown(bytes.Repeat([]byte{15 << 3, 1}, many))
	const checkQuota, shouldRateLimit = pb.QuotaService_CheckQuota_FullMethodName, rlsv3.RateLimitService_ShouldRateLimit_FullMethodName
	for name, send := range map[string]func(){
		"attributes":     overGRPC(checkQuota, &pb.CheckQuotaRequest{Attributes: tiny}, "attributes: at most 256"),
		"headers":        overGRPC(checkQuota, &pb.CheckQuotaRequest{Http: &pb.HttpRequest{Headers: tiny}}, "headers: at most 10000"),
		"unknown fields": overGRPC(checkQuota, unknownFields, "values: at most 200000"),
		"descriptors":    overGRPC(shouldRateLimit, &rlsv3.RateLimitRequest{Descriptors: descriptors}, "256"),

		"JSON attributes":  overHTTP(check, `{"attributes":`+object+`}`, "attributes: at most 256"),
		"JSON headers":     overHTTP(check, `{"http":{"headers":`+object+`}}`, "headers: at most 10000"),
		"JSON usage":       overHTTP(report, `{"domain":"shop","usage":`+object+`}`, "usage: at most 256"),
		"JSON lists":       overHTTP(check, `{"x":[`+strings.Repeat("[],", many)+`[]]}`, "values: at most 200000"),
		"JSON descriptors": overHTTP("POST /json", `{"descriptors":[`+strings.Repeat(`{"entries":[]},`, many)+`{}]}`, "descriptors: at most 256"),
	} {
		if made := objectsMadeBy(send); made > many/20 {
			t.Errorf("%s: refusing %d of them made %d objects", name, many, made)
		}
	}
}

func TestLargeRequestsWithinTheirBoundsAreServed(t *testing.T) {
	r := start(t, setup{})
	request, members := ofUser("ann"), []string{`"user":"ann"`}
	for i := range 255 {
		request.Attributes[strconv.Itoa(i)] = strings.Repeat("v", 64<<10)
		members = append(members, fmt.Sprintf(`"%d":"%s"`, i, strings.Repeat("v", 64<<10)))
	}
	for _, options := range [][]grpc.CallOption{nil, {grpc.UseCompressor(gzip.Name)}} {
		for _, request := range []*pb.CheckQuotaRequest{request, ofUser("ann")} {
			if _, err := r.quota.CheckQuota(t.Context(), request, options...); err != nil {
				t.Error(err)
			}
		}
	}
	r.do(quotaStatus, `{"attributes":{`+strings.Join(members, ",")+`}}`).has("limits.0.used", "4")

	bomb := &pb.CheckQuotaRequest{Http: &pb.HttpRequest{Body: make([]byte, 40*mib)}}
	_, err := r.quota.CheckQuota(t.Context(), bomb, grpc.UseCompressor(gzip.Name))
	wantStatus(t, err, codes.ResourceExhausted, "32 MiB")
	testenv.Eventually(t, "the budget to be whole", func() bool { return r.hasMetric("quotaweir_body_bytes 0") })
}

func TestACallThatExtAuthzHoldsKeepsNoBody(t *testing.T) {
	r := start(t, setup{policies: prompts, options: server.Options{BodyBudget: 10 * mib}})
	request := &authv3.CheckRequest{Attributes: &authv3.AttributeContext{Request: &authv3.AttributeContext_Request{
		Http: &authv3.AttributeContext_HttpRequest{
			Method: "POST", Path: "/", Headers: map[string]string{"x-team": "paced", "x-quota-remaining": "9"}, RawBody: make([]byte, 2*mib),
		},
	}}}
	before := liveHeap()
	var calls sync.WaitGroup
	for i := range 10 {
		calls.Go(func() {
			answer, err := authv3.NewAuthorizationClient(r.conn).Check(t.Context(), request)
			if !strings.Contains(fmt.Sprint(answer.GetOkResponse().GetHeadersToRemove()), "x-quota-remaining") {
				t.Errorf("got %v, %v; want it sent on without the client's header", answer, err)
			}
		})
		testenv.Eventually(t, "the call to be held", func() bool { return r.hasMetric(fmt.Sprint("quotaweir_held_calls ", i+1)) })
	}
	if grown := liveHeap() - before; grown > 4*mib || !r.hasMetric("quotaweir_body_bytes 0") {
		t.Errorf("ten held calls of 2 MiB keep %d bytes", grown)
	}
	r.signal()
	calls.Wait()
}
