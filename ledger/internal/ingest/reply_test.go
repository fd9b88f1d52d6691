package ingest

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/protobuf/encoding/protojson"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// compactJSON is like the server's marshaler, and counts its calls.
type compactJSON struct {
	runtime.JSONPb
	calls int
}

func (c *compactJSON) Marshal(v any) ([]byte, error) {
	c.calls++
	text, err := c.JSONPb.Marshal(v)
	if err != nil {
		return nil, err
	}
	var compact bytes.Buffer
	err = json.Compact(&compact, text)
	return append(compact.Bytes(), '\n'), err
}

func TestAReplyHasEachEventsOwnDecision(t *testing.T) {
	reply := &quotaweirv1.IngestUsageResponse{Results: []*quotaweirv1.EventResult{
		{Status: 202, PolicyDecision: &quotaweirv1.CheckQuotaResponse{Reason: "a"}},
		{Status: 400, CorrelationId: `"policy_decision":null`},
		{Status: 409, PolicyDecision: &quotaweirv1.CheckQuotaResponse{}},
		{Status: 202, PolicyDecision: &quotaweirv1.CheckQuotaResponse{Reason: "a"}},
	}}
	for _, c := range []struct {
		options protojson.MarshalOptions
		calls   int
	}{{protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}, 3}, {protojson.MarshalOptions{}, 2}} {
		m := &compactJSON{JSONPb: runtime.JSONPb{MarshalOptions: c.options}}
		got, err := marshalReply(m, reply)
		calls := m.calls
		if want, _ := m.Marshal(reply); err != nil || !bytes.Equal(got, want) || calls != c.calls {
			t.Errorf("after %d calls, %v and\n%s\nwant\n%s", calls, err, got, want)
		}
	}
}
