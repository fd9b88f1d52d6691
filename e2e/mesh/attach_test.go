package mesh

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

var attachModes = []string{"ext_authz", "rls", "ext_proc"}

// eachAttachment runs a test for each attach mode at a gateway and at a sidecar, in a namespace of its own.
func eachAttachment(t *testing.T, test func(t *testing.T, n namespace, attach, place string)) {
	t.Parallel()
	for _, attach := range attachModes {
		for _, place := range []string{atGateway, atSidecar} {
			t.Run(attach+" at "+place, func(t *testing.T) {
				t.Parallel()
				test(t, newMeshNamespace(t), attach, place)
			})
		}
	}
}

func TestEachAttachMode(t *testing.T) {
	eachAttachment(t, func(t *testing.T, n namespace, attach, place string) {
		r, _ := n.attach("quotaweir", theChart(t), shop("proxy"), fill(
			"attach: $ATTACH, context: $PLACE, maxRequestBytes: 65536,",
			"ATTACH", attach, "PLACE", place))
		var w *workload
		for _, envoy := range []string{testenv.Envoy136, testenv.Envoy140} {
			w = n.startWorkload(proxySetup{place: place, envoy: envoy})
			w.awaitLimits(1)
			c := w.as(envoy, "127.0.0.1")
			c.isAllowedDelayedAndDenied()
			c.isDeniedOverGRPC()
			c.cannotChooseItsAddress()
			c.paysForUploads()
			c.echoesOverAWebSocket(c.http)
			c.echoesOverAStream()
			if attach != "ext_authz" { // Istio's provider cannot promise a report
				c.takesAndFreesASlot()
			}
		}
		r.uninstall()
		w.awaitLimits(0)
	})
}

func TestEachAttachModeHoldsADelay(t *testing.T) {
	eachAttachment(t, func(t *testing.T, n namespace, attach, place string) {
		_, quotaweir := n.attach("quotaweir", theChart(t), shop("hold"), "attach: "+attach+", context: "+place+",")
		w := n.startWorkload(proxySetup{place: place})
		w.awaitLimits(1)
		w.isAllowedDelayedAndDenied()

		quotaweir.Kill()
		if got := w.send("/ready", nil); got.status < 500 {
			t.Errorf("with quotaweir gone: %+v", got)
		}
		if place == atSidecar {
			w.echoesOverAWebSocket(w.tcp)
		}
	})
}

func (c caller) isDeniedOverGRPC() {
	c.t.Helper()
	service, ctx := c.service()
	_, err := service.EmptyCall(ctx, new(testpb.Empty))
	if got := status.Convert(err); got.Code() != codes.ResourceExhausted || got.Message() != "The request is over the limit." {
		c.t.Errorf("a gRPC call: %v", err)
	}
}

// cannotChooseItsAddress is for a caller whose quota is spent. Another address has its own.
func (c caller) cannotChooseItsAddress() {
	c.t.Helper()
	for _, forged := range []string{"x-forwarded-for: 127.0.0.9", "x-forwarded-for: 203.0.113.9", "x-quota-peer: 127.0.0.9"} {
		c.send("/buy", nil, forged).want(c.t, 429)
	}
	c.as(c.user, "127.0.0.9").send("/buy", nil).want(c.t, 200, "x-quota-remaining: 0")
}

func (c caller) paysForUploads() {
	c.t.Helper()
	chunked := func() io.Reader { return io.MultiReader(strings.NewReader(strings.Repeat("z", 1000))) }
	c.send("/upload", chunked()).want(c.t, 200, "x-quota-remaining: 4000")
	c.send("/upload", chunked(), "content-type: application/grpc").want(c.t, 200, "x-quota-remaining: 3000")

	var header metadata.MD
	service, ctx := c.service()
	_, err := service.UnaryCall(ctx, &testpb.SimpleRequest{Payload: &testpb.Payload{Body: make([]byte, 989)}}, grpc.Header(&header))
	if left := fmt.Sprint(header.Get("x-quota-remaining")); err != nil || left != "[2000]" {
		c.t.Errorf("a unary call of 1000 bytes left %s: %v", left, err)
	}
}

func (c caller) echoesOverAStream() {
	c.t.Helper()
	service, ctx := c.service()
	stream, err := service.FullDuplexCall(ctx)
	must(c.t, err)
	must(c.t, stream.Send(&testpb.StreamingOutputCallRequest{Payload: &testpb.Payload{Body: []byte("ping")}}))
	if echo, err := stream.Recv(); string(echo.GetPayload().GetBody()) != "ping" {
		c.t.Errorf("a stream got %v, %v", echo, err)
	}
}

func (c caller) takesAndFreesASlot() {
	c.t.Helper()
	for range 2 {
		testenv.Eventually(c.t, "a free slot", func() bool {
			got := c.send("/work", nil, "x-worker: "+c.user)
			return got.status == 200 && got.header.Get("x-quota-remaining") == "0"
		})
	}
}

func TestALimitOnEverySizeBuffersAllButTheListedStreams(t *testing.T) {
	t.Parallel()
	const policy = `
domain: default
attributes: {user: {header: x-user}}
meters: {bytes: size}
limits: [{name: traffic, key: [user], meter: bytes, quota: 5000, per: 30d, rolling: true}]`
	for _, attach := range []string{"ext_authz", "rls"} {
		t.Run(attach, func(t *testing.T) {
			t.Parallel()
			n := newMeshNamespace(t)
			n.attach("quotaweir", theChart(t), policy,
				"attach: "+attach+", context: GATEWAY, maxRequestBytes: 65536, streamingMethods: [/grpc.*/FullDuplexCall],")
			w := n.startWorkload(proxySetup{place: atGateway})
			w.awaitLimits(1)
			w.echoesOverAStream()
			w.paysForUploads()
			chunked := io.MultiReader(strings.NewReader(strings.Repeat("z", 1000)))
			w.send("/Files/upload", chunked, "content-type: application/grpc").want(t, 200, "x-quota-remaining: 1000")
		})
	}
}

func TestARuleThatNamesATCPPortStillCoversIt(t *testing.T) {
	t.Parallel()
	n := newMeshNamespace(t)
	w := n.startWorkload(proxySetup{place: atSidecar})
	_, port, _ := strings.Cut(w.tcp, ":")
	n.attach("quotaweir", theChart(t), shop("hold"), `attach: ext_authz, extAuthz: {rules: [{to: [{operation: {ports: ["`+port+`"]}}]}]},`)
	w.awaitListener("envoy.filters.network.ext_authz", true)
}

func TestOwnRulesGetTheTruePeerUnlessAHopIsTrusted(t *testing.T) {
	t.Parallel()
	const rules = `rls: {rateLimits: [{actions: [{remote_address: {}}, {request_headers: {header_name: ":path", descriptor_key: path}},
  {request_headers: {header_name: x-user, descriptor_key: user}}]}]},`
	for name, c := range map[string]struct {
		hops, istio string
		forged      int
	}{
		"own rules":             {"0", "attach: rls," + rules, 429},
		"rls behind a hop":      {"1", "attach: rls,", 200},
		"ext_proc behind a hop": {"1", "attach: ext_proc,", 200},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newMeshNamespace(t)
			n.attach("quotaweir", theChart(t), shop("hold")+"trusted_hops: "+c.hops, c.istio+" context: SIDECAR_INBOUND,")
			w := n.startWorkload(proxySetup{place: atSidecar})
			w.awaitLimits(1)
			w.isAllowedDelayedAndDenied()
			w.send("/buy", nil, "x-forwarded-for: 127.0.0.9").want(t, c.forged)
		})
	}
}

func TestTheNotesCountTheHopsOfExtAuthz(t *testing.T) {
	t.Parallel()
	n := newMeshNamespace(t)
	r, _ := n.attach("quotaweir", theChart(t), shop("hold")+"trusted_hops: 2", "attach: ext_authz,")
	if !strings.Contains(r.notes, "numTrustedProxies + 1") {
		t.Errorf("the notes: %s", r.notes)
	}
	// The test is the one balancer in front of the gateway.
	w := n.startWorkload(proxySetup{place: atGateway})
	w.awaitLimits(1)
	w.send("/buy", nil, "x-forwarded-for: 127.0.0.8").want(t, 200, "x-quota-delay-ms: ")
	w.send("/buy", nil, "x-forwarded-for: 127.0.0.9").want(t, 200, "x-quota-delay-ms: ")
	w.send("/buy", nil, "x-forwarded-for: 127.0.0.7, 127.0.0.9").want(t, 200, "x-quota-delay-ms: 700")
}
