package ingest

import (
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
)

// maxBody has room for a full batch of the largest events.
const maxBody = 16 << 20

func routes(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
	client := quotaweirv1.NewEventServiceClient(conn)
	usage := rawRoute{mux, quotaweirv1.EventService_IngestUsage_FullMethodName,
		func(ctx context.Context, events [][]byte) (*quotaweirv1.IngestUsageResponse, error) {
			return client.IngestUsage(ctx, &quotaweirv1.IngestUsageRequest{Events: events})
		}}
	heartbeats := rawRoute{mux, quotaweirv1.EventService_IngestJobStatus_FullMethodName,
		func(ctx context.Context, events [][]byte) (*quotaweirv1.IngestUsageResponse, error) {
			return client.IngestJobStatus(ctx, &quotaweirv1.IngestJobStatusRequest{Events: events})
		}}
	// Of two routes with one path, the later serves.
	return errors.Join(
		gateway.RegisterEventServiceHandlerClient(ctx, mux, client),
		mux.HandlePath(http.MethodPost, "/v1/ingest/usage", usage.serve),
		mux.HandlePath(http.MethodPost, "/v1/ingest/job-status", heartbeats.serve))
}

// rawRoute hands a method its JSON as it was sent. Read as a proto, it would lose what the signature covers.
type rawRoute struct {
	mux    *runtime.ServeMux
	method string
	call   func(context.Context, [][]byte) (*quotaweirv1.IngestUsageResponse, error)
}

func (h rawRoute) serve(w http.ResponseWriter, r *http.Request, _ map[string]string) {
	_, marshaler := runtime.MarshalerForRequest(h.mux, r)
	reply, code, err := h.answer(w, r)
	var body []byte
	if err == nil {
		body, err = marshalReply(marshaler, reply)
	}
	if status.Code(err) == codes.PermissionDenied {
		err = status.Error(codes.Unauthenticated, status.Convert(err).Message()) // agents know only 401
	}
	if err != nil {
		runtime.HTTPError(r.Context(), h.mux, marshaler, w, r, err)
		return
	}
	w.Header().Set("Content-Type", marshaler.ContentType(reply))
	if code == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.WriteHeader(int(code))
	w.Write(body)
}

func (h rawRoute) answer(w http.ResponseWriter, r *http.Request) (reply proto.Message, code int32, err error) {
	ctx, err := runtime.AnnotateContext(r.Context(), h.mux, r, h.method)
	if err != nil {
		return nil, 0, err
	}
	events, array, fault := readEvents(w, r)
	// With no events the call only authenticates, and its refusal comes before any word on the body.
	out, err := h.call(ctx, events)
	switch {
	case fault != nil && status.Code(err) == codes.InvalidArgument:
		return nil, 0, status.Error(codes.InvalidArgument, fault.Error())
	case err != nil:
		return nil, 0, err
	case array:
		return out, batchStatus(out.GetResults()), nil
	}
	return out.GetResults()[0], out.GetResults()[0].GetStatus(), nil
}

func readEvents(w http.ResponseWriter, r *http.Request) (events [][]byte, array bool, err error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		err = errors.New("the body is too large: at most 16 MiB are allowed")
	}
	if err == nil {
		events, array, err = event.Split(body)
	}
	if err != nil {
		return nil, false, err
	}
	return events, array, nil
}

// batchStatus is 202 if any event was stored, else the status that all share, else 400.
func batchStatus(results []*quotaweirv1.EventResult) int32 {
	code := results[0].GetStatus()
	for _, r := range results {
		if r.GetStatus() == http.StatusAccepted {
			return http.StatusAccepted
		}
		if r.GetStatus() != code {
			code = http.StatusBadRequest
		}
	}
	return code
}
