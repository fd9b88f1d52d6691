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
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/rest"
)

// JSON serves the method as envoyproxy/ratelimit's /json does: 200 for OK, 429
// for OVER_LIMIT, and 400 for any error, here with its cause.
func JSON(deps *gate.Gate, opts Options) http.Handler {
	s := &service{deps, opts}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		response, err := s.fromJSON(r.Context(), r.Body)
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
	text, err := rest.ReadBody(body)
	if err == nil {
		err = intake.CountJSON(text)
	}
	if err != nil {
		return nil, invalidf("%v", err)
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
