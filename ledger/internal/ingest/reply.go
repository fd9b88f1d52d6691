package ingest

import (
	"bytes"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/protobuf/proto"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

const decisionField = `"policy_decision":`

// marshalReply gives what m.Marshal would, but writes each distinct decision once. A batch's
// events mostly share one, and writing it for each took a sixth of the process's time.
func marshalReply(m runtime.Marshaler, reply proto.Message) ([]byte, error) {
	batch, ok := reply.(*quotaweirv1.IngestUsageResponse)
	if !ok {
		return m.Marshal(reply)
	}
	decisions := make([]*quotaweirv1.CheckQuotaResponse, len(batch.Results))
	for i, r := range batch.Results {
		decisions[i], r.PolicyDecision = r.PolicyDecision, nil
	}
	frame, err := m.Marshal(batch)
	for i, r := range batch.Results {
		r.PolicyDecision = decisions[i]
	}
	// No text of a user's can match, because its quotes are escaped.
	parts := bytes.Split(frame, []byte(decisionField+"null"))
	if err != nil || len(parts) != len(decisions)+1 {
		return m.Marshal(batch) // a host's marshaler may spell the field otherwise
	}
	pieces := make([][]byte, 0, 3*len(parts))
	field, written := []byte(decisionField), map[string][]byte{}
	var key []byte
	for i, d := range decisions {
		text := []byte("null")
		if d != nil {
			if key, err = (proto.MarshalOptions{Deterministic: true}).MarshalAppend(key[:0], d); err != nil {
				return nil, err
			}
			if text = written[string(key)]; text == nil {
				if text, err = m.Marshal(d); err != nil {
					return nil, err
				}
				written[string(key)] = text
			}
		}
		pieces = append(pieces, parts[i], field, bytes.TrimSpace(text))
	}
	return bytes.Join(append(pieces, parts[len(decisions)]), nil), nil
}
