package rest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/tidwall/gjson"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/quotaweir/quotaweir/server/internal/intake"
)

// codec is strict proto JSON with the proto's field names and zero values shown.
type codec struct{}

var standard = runtime.JSONPb{MarshalOptions: protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}}

func (codec) ContentType(any) string { return "application/json" }

func (codec) Marshal(v any) ([]byte, error) {
	data, err := standard.Marshal(v)
	if err != nil {
		return nil, err
	}
	// protojson varies its spaces from build to build.
	var compact bytes.Buffer
	if err := json.Compact(&compact, data); err != nil {
		return nil, err
	}
	return append(compact.Bytes(), '\n'), nil
}

func (c codec) NewEncoder(w io.Writer) runtime.Encoder {
	return runtime.EncoderFunc(func(v any) error {
		data, err := c.Marshal(v)
		if err == nil {
			_, err = w.Write(data)
		}
		return err
	})
}

func (c codec) NewDecoder(r io.Reader) runtime.Decoder {
	return runtime.DecoderFunc(func(v any) error {
		data, err := ReadBody(r)
		if err != nil {
			return err
		}
		if data = TrimJSON(data); len(data) == 0 {
			return io.EOF
		}
		if err := intake.CountJSON(data); err != nil {
			return err
		}
		return c.Unmarshal(data, v)
	})
}

// TrimJSON drops outer space, and the byte-order mark that some editors and shells write.
func TrimJSON(data []byte) []byte {
	return bytes.Trim(bytes.TrimPrefix(data, []byte("\uFEFF")), " \t\r\n")
}

func (codec) Unmarshal(data []byte, v any) error {
	m, ok := v.(proto.Message)
	if !ok {
		return standard.Unmarshal(data, v)
	}
	fields := m.ProtoReflect().Descriptor().Fields()
	err := protojson.Unmarshal(data, m)
	if err != nil && json.Valid(data) {
		if !gjson.ParseBytes(data).IsObject() {
			return errors.New("invalid JSON body: it must be an object")
		}
		if data, err = quoteScalars(data, fields); err != nil {
			return err
		}
		err = protojson.Unmarshal(data, m)
	}
	if err != nil {
		return describe(err, data, fields)
	}
	return nil
}

// quoteScalars turns the numbers and booleans in a message's maps of text, such
// as attributes, into their text. A null there becomes empty, which means absent.
func quoteScalars(data []byte, fields protoreflect.FieldDescriptors) (out []byte, err error) {
	done := 0
	gjson.ParseBytes(data).ForEach(func(name, object gjson.Result) bool {
		f := cmp.Or(fields.ByTextName(name.Str), fields.ByJSONName(name.Str))
		if f == nil || !f.IsMap() || f.MapValue().Kind() != protoreflect.StringKind || !object.IsObject() {
			return true
		}
		object.ForEach(func(key, value gjson.Result) bool {
			text := value.Raw
			switch value.Type {
			case gjson.String:
				return true
			case gjson.JSON:
				err = fmt.Errorf("invalid JSON body: %.64q in %s must be text, a number or a boolean", key.Str, name.Str)
				return false
			case gjson.Null:
				text = ""
			}
			out = fmt.Appendf(out, `%s"%s"`, data[done:value.Index], text)
			done = value.Index + len(value.Raw)
			return true
		})
		return err == nil
	})
	return append(out, data[done:]...), err
}

var protoPrefix = regexp.MustCompile(`^proto:[\s\x{a0}]*`)

// describe words a protojson error for someone who sent JSON and may know nothing of protos.
func describe(err error, data []byte, fields protoreflect.FieldDescriptors) error {
	message := fmt.Sprintf("invalid JSON body: %.300s", protoPrefix.ReplaceAllString(err.Error(), ""))
	var unknown bool
	if strings.Contains(message, "unknown field") {
		gjson.ParseBytes(data).ForEach(func(name, _ gjson.Result) bool {
			unknown = fields.ByTextName(name.Str) == nil && fields.ByJSONName(name.Str) == nil
			return !unknown
		})
	}
	if !unknown {
		return errors.New(message)
	}
	names := make([]string, fields.Len())
	for i := range names {
		names[i] = fields.Get(i).TextName()
	}
	return fmt.Errorf("%s; the fields are %s", message, strings.Join(names, ", "))
}
