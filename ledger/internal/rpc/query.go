package rpc

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

type queryKey struct{}

// StrictQueries returns a connection for routes that are yet to be added to mux. It refuses a call whose URL has a
// parameter that its request lacks: ignored, a misspelt filter would give the answer for another period, or for every
// tenant. The gateway's own parser cannot do this, because the whole process shares it.
func StrictQueries(mux *runtime.ServeMux, conn grpc.ClientConnInterface) grpc.ClientConnInterface {
	runtime.WithMiddlewares(keepQuery)(mux)
	return strictConn{conn}
}

func keepQuery(next runtime.HandlerFunc) runtime.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request, path map[string]string) {
		if allInBody := r.Method == http.MethodPost || r.Method == http.MethodPut; !allInBody && r.URL.RawQuery != "" {
			r = r.WithContext(context.WithValue(r.Context(), queryKey{}, r.URL.Query()))
		}
		next(w, r, path)
	}
}

type strictConn struct{ grpc.ClientConnInterface }

func (c strictConn) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	query, _ := ctx.Value(queryKey{}).(url.Values)
	if m, ok := request.(proto.Message); ok && query != nil {
		if err := checkQuery(query, m.ProtoReflect().Descriptor().Fields()); err != nil {
			return err
		}
	}
	return c.ClientConnInterface.Invoke(ctx, method, request, response, options...)
}

func checkQuery(query url.Values, fields protoreflect.FieldDescriptors) error {
	for _, key := range slices.Sorted(maps.Keys(query)) {
		if hasPath(fields, key) {
			continue
		}
		known := make([]string, fields.Len())
		for i := range known {
			known[i] = fields.Get(i).TextName()
		}
		name := strings.ToValidUTF8(key[:min(len(key), 64)], "?")
		return Invalid(name, "is not a parameter of this route, which takes: %s", strings.Join(known, ", "))
	}
	return nil
}

// hasPath reports whether a parameter such as "a.b" or "a[key]" names a field.
func hasPath(fields protoreflect.FieldDescriptors, key string) bool {
	key, _, _ = strings.Cut(key, "[")
	name, rest, nested := strings.Cut(key, ".")
	field := fields.ByTextName(name)
	if field == nil {
		field = fields.ByJSONName(name)
	}
	if field == nil || !nested {
		return field != nil
	}
	return field.Message() != nil && hasPath(field.Message().Fields(), rest)
}
