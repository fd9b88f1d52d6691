package intake

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// A decoded value takes some 50 times the memory and time of its bytes, so a large message is
// counted first, which allocates nothing and stops at a bound. A small one cannot cost much.

// maxValues has room for [bound.Items] descriptors of as many entries, at three fields each.
const maxValues = 200_000

var errTooManyValues = &TooLargeError{Limit: maxValues, Of: "values"}

// shortLists have a bound of their own, by their name. Envoy passes on 100 headers by default.
var shortLists = map[string]int{
	"attributes": bound.Items, "usage": bound.Items, "descriptors": bound.Items, "entries": bound.Items, "headers": 10_000,
}

// countProto refuses a request with too many values. What is malformed it leaves to the decoder.
func countProto(message []byte, method string) error {
	if methods.Of(method).Foreign {
		return nil
	}
	name := strings.ReplaceAll(strings.TrimPrefix(method, "/"), "/", ".")
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	described, ok := found.(protoreflect.MethodDescriptor)
	if !ok {
		return nil
	}
	var malformed error
	left := maxValues
	return countFields(wire.Read(message, &malformed), described.Input(), &left, 0)
}

func countFields(r wire.Reader, message protoreflect.MessageDescriptor, left *int, depth int) error {
	const maxDepth = 1000
	if depth > maxDepth {
		return &TooLargeError{Limit: maxDepth, Of: "levels of nesting"}
	}
	var listed [16]int // by field number; the short lists have low ones
	for r.Next() {
		if *left--; *left < 0 {
			return errTooManyValues
		}
		field := message.Fields().ByNumber(protoreflect.FieldNumber(r.Tag >> 3)) //nolint:gosec // the reader has checked it
		if field == nil || r.Tag&7 != wire.Nested || field.Message() == nil {
			continue
		}
		if n := int(field.Number()); n < len(listed) && field.Cardinality() == protoreflect.Repeated {
			listed[n]++
			if err := checkList(string(field.Name()), listed[n]); err != nil {
				return err
			}
		}
		if err := countFields(r.Enter(), field.Message(), left, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func checkList(name string, length int) error {
	if length <= bound.Items {
		return nil
	}
	if most, short := shortLists[name]; short && length > most {
		return &TooLargeError{Limit: most, Of: name}
	}
	return nil
}

// CountJSON refuses a large text that has too many values, or is not JSON.
func CountJSON(text []byte) error {
	if len(text) <= Small {
		return nil
	}
	dec := jsontext.NewDecoder(bytes.NewBuffer(text), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	// The names of the member being read, and of each open object or array below the top.
	name, lists := "", []string{""}
	for values := 0; values <= maxValues; {
		token, err := dec.ReadToken()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return errors.New("invalid JSON body: " + strings.TrimPrefix(err.Error(), "jsontext: "))
		}
		kind, n := dec.StackIndex(dec.StackDepth())
		switch opens := token.Kind() == '{' || token.Kind() == '['; {
		case opens:
			lists = append(lists, name)
		case token.Kind() == '}' || token.Kind() == ']':
			lists, values = lists[:len(lists)-1], values-1
		case kind == '{' && n%2 == 1:
			name = token.String()
			continue
		}
		if kind == '{' {
			n /= 2
		}
		if err := checkList(lists[len(lists)-1], int(n)); err != nil {
			return err
		}
		name, values = "", values+1
	}
	return errTooManyValues
}
