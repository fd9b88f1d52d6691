package rls

import (
	"context"
	"io"
	"net/http"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	grpcstatus "google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/server/internal/gate"
)

const maxJSONBytes = 32 << 20

// JSON serves the method as envoyproxy/ratelimit's /json does: 200 for OK, 429
// for OVER_LIMIT, and 400 for any error, here with its cause.
func JSON(deps *gate.Gate, opts Options) http.Handler {
	s := &service{deps, opts}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		response, err := s.fromJSON(r.Context(), http.MaxBytesReader(w, r.Body, maxJSONBytes))
		var body []byte
		if err == nil {
			body, err = protojson.Marshal(response)
		}
		if err != nil {
			http.Error(w, "Bad Request: "+grpcstatus.Convert(err).Message(), http.StatusBadRequest)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		if response.GetOverallCode() == rlsv3.RateLimitResponse_OVER_LIMIT {
			w.WriteHeader(http.StatusTooManyRequests)
		}
		w.Write(body)
	})
}

// fromJSON goes by way of the wire format, so that there is one path to the engine.
func (s *service) fromJSON(ctx context.Context, body io.Reader) (*rlsv3.RateLimitResponse, error) {
	text, err := io.ReadAll(body)
	if err != nil {
		return nil, invalidf("cannot read a body of at most 32 MiB: %v", err)
	}
	request, response := new(rlsv3.RateLimitRequest), new(rlsv3.RateLimitResponse)
	if err := protojson.Unmarshal(text, request); err != nil {
		return nil, err
	}
	message, err := proto.Marshal(request)
	if err != nil {
		return nil, err
	}
	answer, err := s.shouldRateLimit(ctx, message, new(scratch))
	if err != nil {
		return nil, err
	}
	return response, proto.Unmarshal(answer.Bytes(), response)
}
