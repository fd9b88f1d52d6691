package rpc

import (
	"encoding/csv"
	"net/http"
	"strings"
	"unicode"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// MaxCSVRows is eleven years of hours.
const MaxCSVRows = 100_000

// CSVResponse is a message with the field csv.
type CSVResponse interface {
	proto.Message
	GetCsv() string
}

// CSVRoute serves a method whose request has the field format at a path, over its generated route.
// If the response has CSV, that is the body. The two messages are empty ones of the method's types.
func CSVRoute(mux *runtime.ServeMux, conn grpc.ClientConnInterface, path, method string,
	request proto.Message, response CSVResponse,
) error {
	call := func(r *http.Request, response proto.Message) error {
		request := proto.Clone(request)
		err := r.ParseForm()
		if err == nil {
			if !r.Form.Has("format") && strings.HasPrefix(r.Header.Get("Accept"), "text/csv") {
				r.Form.Set("format", "csv")
			}
			err = runtime.PopulateQueryParameters(request, r.Form, utilities.NewDoubleArray(nil))
		}
		if err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		ctx, err := runtime.AnnotateContext(r.Context(), mux, r, method)
		if err != nil {
			return err
		}
		return conn.Invoke(ctx, method, request, response)
	}
	file := strings.ReplaceAll(strings.TrimPrefix(path, "/v1/"), "/", "-") + ".csv"
	return mux.HandlePath(http.MethodGet, path, func(w http.ResponseWriter, r *http.Request, _ map[string]string) {
		_, marshaler := runtime.MarshalerForRequest(mux, r)
		response := proto.CloneOf(response)
		switch err := call(r, response); {
		case err != nil:
			runtime.HTTPError(r.Context(), mux, marshaler, w, r, err)
		case response.GetCsv() != "":
			w.Header().Set("Content-Type", "text/csv; charset=utf-8")
			w.Header().Set("Content-Disposition", `attachment; filename="`+file+`"`)
			w.Write([]byte(response.GetCsv()))
		default:
			runtime.ForwardResponseMessage(runtime.NewServerMetadataContext(r.Context(), runtime.ServerMetadata{}), mux, marshaler, w, r, response)
		}
	})
}

// CSV formats a table whose first row is the header. Pass users' text through [Cell].
func CSV(rows [][]string) string {
	var text strings.Builder
	_ = csv.NewWriter(&text).WriteAll(rows) // a Builder never fails
	return text.String()
}

// Cell keeps text from being taken for a formula by a spreadsheet. Some split
// cells at a semicolon or a tab, so what follows one is guarded too.
func Cell(text string) string {
	var cell strings.Builder
	start := true
	for _, r := range text {
		if start && strings.ContainsRune("=+-@＝＋－＠", r) {
			cell.WriteByte('\'')
		}
		cell.WriteRune(r)
		start = strings.ContainsRune(";\t\r\n", r) || start && (unicode.IsSpace(r) || r == '"')
	}
	return cell.String()
}
