package server_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/server"
)

// methods lists by reflection what the port serves, so that a new method is tested unasked.
func (r *rig) methods() (names []string) {
	r.t.Helper()
	stream, err := reflectionpb.NewServerReflectionClient(r.conn).ServerReflectionInfo(r.t.Context())
	if err == nil {
		err = stream.Send(&reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_ListServices{}})
	}
	if err != nil {
		r.t.Fatal(err)
	}
	listed, err := stream.Recv()
	if err != nil {
		r.t.Fatal(err)
	}
	for _, service := range listed.GetListServicesResponse().GetService() {
		found, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(service.GetName()))
		if err != nil {
			r.t.Fatal(err)
		}
		methods := found.(protoreflect.ServiceDescriptor).Methods()
		for i := range methods.Len() {
			names = append(names, fmt.Sprintf("/%s/%s", service.GetName(), methods.Get(i).Name()))
		}
	}
	return names
}

// knock sends any method an empty message, and returns the code of the answer.
func (r *rig) knock(method, authorization string) codes.Code {
	ctx, cancel := context.WithCancel(r.t.Context())
	defer cancel()
	if authorization != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", authorization)
	}
	stream, err := r.conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
	if err != nil {
		r.t.Fatal(err)
	}
	_ = stream.SendMsg(&emptypb.Empty{}) // a refusal shows in RecvMsg
	_ = stream.CloseSend()
	return status.Code(stream.RecvMsg(&emptypb.Empty{}))
}

// credentials maps an authorization header to how far it gets: 1 is the API, 2 administration too.
var credentials = map[string]int{
	"": 0, "Bearer": 0, "Bearer ap": 0, "Bearer apix": 0, "Bearer API": 0, "api": 0, "Basic api": 0,
	"Bearer api": 1, "bearer  api": 1, "Bearer root": 2,
}

func TestEveryMethodIsGuarded(t *testing.T) {
	r := start(t, setup{options: server.Options{APIToken: token("api"), AdminToken: token("root")}})
	methods := r.methods()
	for _, service := range []string{"RateLimitService", "Authorization", "ExternalProcessor", "QuotaService", "AdminService", "Health"} {
		if !strings.Contains(strings.Join(methods, " "), "."+service+"/") {
			t.Errorf("%s is not served", service)
		}
	}
	for _, method := range methods {
		needs := 1
		if strings.HasPrefix(method, "/grpc.") {
			needs = 0
		} else if strings.Contains(method, "AdminService") {
			needs = 2
		}
		for authorization, level := range credentials {
			if code := r.knock(method, authorization); (code == codes.Unauthenticated) != (level < needs) {
				t.Errorf("%s with %q: %v", method, authorization, code)
			}
		}
	}
}

func TestEveryRouteIsGuarded(t *testing.T) {
	r := start(t, setup{options: server.Options{APIToken: token("api"), AdminToken: token("root")}})
	for route, needs := range map[string]int{
		"GET /healthz": 0, "GET /readyz": 0, "GET /metrics": 0, "GET /healthcheck": 0,
		check: 1, report: 1, quotaStatus: 1, "GET /v1/meter/quota": 1, "POST /json": 1,
		meterLimit: 2, setSize: 2, listSizes: 2, clearSize: 2, resetCounter: 2, "GET /v1/admin/busiest": 2, "GET /v1/admin/overview": 2,
	} {
		for authorization, level := range credentials {
			got := r.do(route, "{}", "Authorization", authorization)
			if (got.status == http.StatusUnauthorized) != (level < needs) || level < needs && got.header.Get("WWW-Authenticate") != "Bearer" {
				t.Errorf("%s with %q: %d %.100s", route, authorization, got.status, got.body)
			}
		}
	}
	const raise = `{"user": "ann", "limit": 99}`
	r.do(meterLimit, raise, "Authorization", "Bearer api").fails(401, "admin token")
	r.do(meterLimit, raise, "Grpc-Metadata-Authorization", "Bearer root").fails(401, "admin token")
	r.do("GET /v1/meter/quota?user=ann", "", "Authorization", "Bearer api").has("limit", "10")
}

func TestAdministrationIsOffWithoutAToken(t *testing.T) {
	r := start(t, setup{})
	r.do(meterLimit, `{"user": "ann", "limit": 99}`, "Authorization", "Bearer ").fails(403, "--admin-token")
	r.do(listSizes, "").fails(403, "--admin-token")
	if code := r.knock("/quotaweir.v1.AdminService/GetOverview", "Bearer x"); code != codes.PermissionDenied {
		t.Errorf("got %v", code)
	}
}

func TestAnEmptyTokenMatchesNothing(t *testing.T) {
	r := start(t, setup{options: server.Options{APIToken: token(""), AdminToken: token("")}})
	for _, authorization := range []string{"", "Bearer", "Bearer x"} {
		r.do(check, `{"cost": 1}`, "Authorization", authorization).fails(401, "API token")
		r.do(listSizes, "", "Authorization", authorization).fails(401, "admin token")
	}
}

func TestOverloadIsShedUncharged(t *testing.T) {
	release := make(chan struct{})
	r := start(t, setup{options: server.Options{MaxInFlight: 3}, store: hooked(func(context.Context) error { <-release; return nil })})
	var calls sync.WaitGroup
	for range 3 {
		calls.Go(func() {
			if _, err := r.quota.CheckQuota(t.Context(), ofUser("ann")); err != nil {
				t.Error(err)
			}
		})
	}
	testenv.Eventually(t, "three calls in flight", func() bool { return r.hasMetric("quotaweir_calls_in_flight 3") })

	_, err := r.quota.CheckQuota(t.Context(), ofUser("ann"))
	wantStatus(t, err, codes.Unavailable, "--max-in-flight")
	_, err = r.shouldRateLimit(t.Context(), "user", "ann")
	wantStatus(t, err, codes.Unavailable, "overloaded")
	r.do(check, `{"attributes": {"user": "ann"}}`).fails(503, "overloaded")
	if _, err := healthpb.NewHealthClient(r.conn).Check(t.Context(), &healthpb.HealthCheckRequest{}); err != nil {
		t.Errorf("health under overload: %v", err)
	}
	r.do("GET /readyz", "").has()

	close(release)
	calls.Wait()
	r.do(quotaStatus, `{"attributes": {"user": "ann"}}`).has("limits.0.used", "3")
	if !r.hasMetric("quotaweir_shed_calls_total 3") || !r.hasMetric("quotaweir_calls_in_flight 0") {
		t.Error("the metrics do not show three calls shed and none left")
	}
}

func TestAnExpiredCallIsNotCharged(t *testing.T) {
	var ops atomic.Int64
	r := start(t, setup{store: hooked(func(ctx context.Context) error {
		ops.Add(1)
		if _, hurried := ctx.Deadline(); hurried {
			<-ctx.Done() // as in a queue that is too long
		}
		return nil
	})})
	r.do(check, `{"attributes": {"user": "ann"}}`, "Grpc-Timeout", "1n").fails(504, "deadline")
	if ops.Load() != 0 {
		t.Error("a call that had expired on arrival reached the store")
	}
	testenv.Eventually(t, "a call to expire before the store", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		_, err := r.shouldRateLimit(ctx, "user", "ann")
		wantStatus(t, err, codes.DeadlineExceeded, "")
		return ops.Load() > 0
	})
	testenv.Eventually(t, "it to end", func() bool { return r.hasMetric("quotaweir_calls_in_flight 0") })
	r.do(quotaStatus, `{"attributes": {"user": "ann"}}`).has("limits.0.used", "0")
}

func TestAPanicEndsOnlyItsCall(t *testing.T) {
	var broken atomic.Bool
	broken.Store(true)
	r := start(t, setup{store: hooked(func(context.Context) error {
		if broken.Load() {
			panic("a fault in the store")
		}
		return nil
	})})
	_, err := r.quota.CheckQuota(t.Context(), ofUser("ann"))
	wantStatus(t, err, codes.Internal, "see the server's log")
	_, err = r.shouldRateLimit(t.Context(), "user", "ann")
	wantStatus(t, err, codes.Internal, "see the server's log")
	r.do("GET /v1/meter/quota?user=ann", "").fails(500, "see the server's log")
	broken.Store(false)
	r.do(check, `{"attributes": {"user": "ann"}}`).has("limits.0.used", "1")
	if !strings.Contains(r.log.String(), "a fault in the store") || !r.hasMetric("quotaweir_panics_total 3") || !r.hasMetric("quotaweir_calls_in_flight 0") {
		t.Errorf("the panics were not logged and counted:\n%s", r.log)
	}
}

func TestExtensionsSeeTheirCallerAndGuardThemselves(t *testing.T) {
	whoami := func(_ any, ctx context.Context, _ func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		caller, _ := peer.FromContext(ctx)
		return wrapperspb.String(fmt.Sprint(metadata.ValueFromIncomingContext(ctx, "authorization"), caller.Addr.Network())), nil
	}
	r := start(t, setup{options: server.Options{APIToken: token("api"), Extensions: []server.Extension{{
		Register: func(g grpc.ServiceRegistrar) {
			g.RegisterService(&grpc.ServiceDesc{ServiceName: "test.Who", Methods: []grpc.MethodDesc{{MethodName: "AmI", Handler: whoami}}}, nil)
		},
		Routes: func(_ context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
			return mux.HandlePath(http.MethodGet, "/who", func(w http.ResponseWriter, req *http.Request, _ map[string]string) {
				ctx, _ := runtime.AnnotateContext(req.Context(), mux, req, "/test.Who/AmI")
				who := &wrapperspb.StringValue{}
				err := conn.Invoke(ctx, "/test.Who/AmI", &emptypb.Empty{}, who)
				fmt.Fprint(w, who.GetValue(), err)
			})
		},
		Handlers: map[string]http.Handler{"GET /page/": http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "page") })},
	}}}})
	who := &wrapperspb.StringValue{}
	err := r.conn.Invoke(metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer tenant"), "/test.Who/AmI", &emptypb.Empty{}, who)
	overGRPC, overHTTP := fmt.Sprint(who.GetValue(), err), r.do("GET /who", "", "Authorization", "Bearer tenant").body
	if want := "[Bearer tenant]tcp<nil>"; overGRPC != want || overHTTP != want {
		t.Errorf("gRPC: %s, HTTP: %s, want %s", overGRPC, overHTTP, want)
	}
	if got := r.do("GET /page/a", ""); got.body != "page" {
		t.Errorf("got %d %s", got.status, got.body)
	}
}
