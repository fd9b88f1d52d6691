package reply

import (
	"cmp"
	"math"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// Field numbers of google.protobuf.Struct and Value.
const (
	structFields = 1
	valueNumber  = 2
	valueString  = 3
	valueBool    = 4
)

// WriteMetadata writes a decision as the fields of a google.protobuf.Struct,
// under the names that CheckQuota's response uses. Envoy copies the struct for
// every request, so what does not apply is left out.
func WriteMetadata(w *wire.Writer, d *ratelimit.Decision) {
	writeText(w, "decision", d.Verdict.String())
	if d.Action != policy.None {
		writeText(w, "action", d.Action.String())
	}
	writeText(w, "reason", string(d.Reason))
	writeText(w, "limit_name", d.LimitName)
	writeText(w, "fallback_model", d.FallbackModel)
	writeText(w, "warnings", strings.Join(d.Warnings, ","))
	// If the store's reply was lost, a report can still free the slots that it may have taken.
	writeText(w, "reservation", cmp.Or(d.Reservation, d.Unconfirmed))
	writeNumber(w, "delay_ms", millis(d.Delay))
	writeNumber(w, "retry_after", Seconds(d.RetryAfter))
	writeNumber(w, "max_concurrency", d.MaxConcurrency)
	if d.Degraded {
		entry, value := openEntry(w, "degraded")
		w.Uint(valueBool, 1)
		w.Close(value)
		w.Close(entry)
	}
}

// Metadata returns what [WriteMetadata] writes, for callers that use generated types.
func Metadata(d *ratelimit.Decision) *structpb.Struct {
	var w wire.Writer
	WriteMetadata(&w, d)
	s := new(structpb.Struct)
	_ = proto.Unmarshal(w.Buf, s) // written just above, with valid UTF-8
	return s
}

func openEntry(w *wire.Writer, key string) (entry, value wire.Mark) {
	entry = w.Open(structFields)
	w.String(1, key)
	return entry, w.Open(2)
}

func writeText(w *wire.Writer, key, text string) {
	if text == "" {
		return
	}
	entry, value := openEntry(w, key)
	w.Text(valueString, text)
	w.Close(value)
	w.Close(entry)
}

func writeNumber(w *wire.Writer, key string, n int64) {
	if n == 0 {
		return
	}
	entry, value := openEntry(w, key)
	w.Buf = protowire.AppendTag(w.Buf, valueNumber, protowire.Fixed64Type)
	w.Buf = protowire.AppendFixed64(w.Buf, math.Float64bits(float64(n)))
	w.Close(value)
	w.Close(entry)
}
