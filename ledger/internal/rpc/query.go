package rpc

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// The gateway has one parser for the whole process, which this option sets as a mux is made.
//
//nolint:gochecknoinits // Setting it later would race with requests.
func init() { runtime.NewServeMux(runtime.SetQueryParameterParser(strictQuery{})) }

// strictQuery refuses a parameter that one of our requests does not have. Ignored,
// a misspelt filter would give the answer for another period, or for every tenant.
type strictQuery struct{}

func (strictQuery) Parse(m proto.Message, values url.Values, filter *utilities.DoubleArray) error {
	message := m.ProtoReflect().Descriptor()
	if fields := message.Fields(); message.ParentFile().Package() == "quotaweir.v1" {
		for _, key := range slices.Sorted(maps.Keys(values)) {
			name, _, _ := strings.Cut(key, ".")
			name, _, _ = strings.Cut(name, "[")
			if fields.ByTextName(name) == nil && fields.ByJSONName(name) == nil {
				return unknownParameter{key, fields}
			}
		}
	}
	return new(runtime.DefaultQueryParser).Parse(m, values, filter)
}

type unknownParameter struct { //nolint:errname // Reads as what it is.
	name   string
	fields protoreflect.FieldDescriptors
}

func (e unknownParameter) Error() string {
	known := make([]string, e.fields.Len())
	for i := range known {
		known[i] = e.fields.Get(i).TextName()
	}
	name := strings.ToValidUTF8(e.name[:min(len(e.name), 64)], "?")
	return name + ": is not a parameter of this route, which takes: " + strings.Join(known, ", ")
}
