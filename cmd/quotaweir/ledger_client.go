package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// ledgerClient has the flags that the ledger's commands share.
type ledgerClient struct {
	AdminToken     string      `aliases:"token" placeholder:"TOKEN" help:"The server's admin token, or a tenant's token."`
	AdminTokenFile string      `aliases:"token-file" placeholder:"FILE" help:"File that holds --admin-token."`
	Remote         remoteFlags `embed:""`
}

// AfterApply hands the client to the Run method of a subcommand.
func (l *ledgerClient) AfterApply(k *kong.Context) error {
	k.Bind(l)
	return nil
}

// callLedger makes the request from a command's flags, whose JSON names are the
// request's fields. It follows a list to its last page, and prints the columns.
func callLedger[Client, R any, Request interface {
	*R
	proto.Message
}, Response proto.Message](ctx context.Context, l *ledgerClient, std streams, flags any, columns string,
	connect func(grpc.ClientConnInterface) Client, method func(Client, context.Context, Request, ...grpc.CallOption) (Response, error),
) error {
	request := Request(new(R))
	text, err := json.Marshal(flags)
	if err == nil {
		err = protojson.Unmarshal(text, request)
	}
	if err != nil {
		return cmp.Or(errors.Unwrap(err), err)
	}
	if mask := field(request, "update_mask"); mask != nil {
		var given struct{ Changes map[string]any }
		if err := json.Unmarshal(text, &given); err != nil {
			return err
		}
		paths := &fieldmaskpb.FieldMask{Paths: slices.Sorted(maps.Keys(given.Changes))}
		request.ProtoReflect().Set(mask, protoreflect.ValueOfMessage(paths.ProtoReflect()))
	}
	return l.Remote.call(ctx, secret{"admin-token", l.AdminToken, l.AdminTokenFile}, func(ctx context.Context, conn grpc.ClientConnInterface) error {
		all, err := method(connect(conn), ctx, request)
		for next := field(all, "next_page_token"); err == nil && next != nil && all.ProtoReflect().Has(next); {
			request.ProtoReflect().Set(field(request, "page_token"), all.ProtoReflect().Get(next))
			all.ProtoReflect().Clear(next)
			var page Response
			if page, err = method(connect(conn), ctx, request); err == nil {
				proto.Merge(all, page)
			}
		}
		if err != nil {
			return err
		}
		if csv := field(all, "csv"); csv != nil && all.ProtoReflect().Has(csv) {
			_, err := io.WriteString(std.out, all.ProtoReflect().Get(csv).String())
			return err
		}
		return l.Remote.show(std.out, all, func(w io.Writer) { showColumns(w, all, columns) })
	})
}

func field(m proto.Message, name string) protoreflect.FieldDescriptor {
	return m.ProtoReflect().Descriptor().Fields().ByName(protoreflect.Name(name))
}

// showColumns prints some fields of m or, if columns starts with "list:", of each item of
// that list. After a slash comes a list within each of those, whose items get a row each.
func showColumns(w io.Writer, m proto.Message, columns string) {
	outer, inner, _ := strings.Cut(columns, "/")
	items, names := itemsOf(m, outer)
	switch {
	case len(items) == 0:
		fmt.Fprintln(w, "none")
		return
	case len(names) == 0:
		fmt.Fprintln(w, "done")
		return
	}
	_, innerNames := itemsOf(items[0], inner)
	fmt.Fprintln(w, strings.ToUpper(strings.Join(slices.Concat(names, innerNames), "\t")))
	for _, item := range items {
		parts, _ := itemsOf(item, inner)
		if len(parts) == 0 {
			fmt.Fprintln(w, strings.Join(cellsOf(item, names), "\t")+strings.Repeat("\t-", len(innerNames)))
		}
		for _, part := range parts {
			fmt.Fprintln(w, strings.Join(append(cellsOf(item, names), cellsOf(part, innerNames)...), "\t"))
		}
	}
}

// itemsOf returns the messages that columns speaks of, and the names of their fields.
func itemsOf(m proto.Message, columns string) (items []proto.Message, names []string) {
	name, rest, isList := strings.Cut(columns, ":")
	if !isList {
		return []proto.Message{m}, strings.Fields(columns)
	}
	list := m.ProtoReflect().Get(field(m, name)).List()
	for i := range list.Len() {
		items = append(items, list.Get(i).Message().Interface())
	}
	return items, strings.Fields(rest)
}

func cellsOf(m proto.Message, names []string) []string {
	cells := make([]string, len(names))
	for i, name := range names {
		cells[i] = showField(m.ProtoReflect(), field(m, name))
	}
	return cells
}

func showField(m protoreflect.Message, f protoreflect.FieldDescriptor) string {
	isNumber := f.Kind() == protoreflect.DoubleKind || f.Kind() == protoreflect.Int32Kind
	if !m.Has(f) && (!isNumber || f.HasPresence()) {
		return "-"
	}
	switch v := m.Get(f).Interface().(type) {
	case protoreflect.List:
		items := make([]string, v.Len())
		for i := range items {
			items[i] = showText(v.Get(i).String())
		}
		return strings.Join(items, ",")
	case protoreflect.Map:
		pairs := map[string]string{}
		for name, number := range v.Range {
			pairs[name.String()] = showAmount(number.Float())
		}
		return showPairs(pairs)
	case protoreflect.Message:
		return showTime(v.Interface().(*timestamppb.Timestamp))
	case float64:
		return showAmount(v)
	case bool:
		return "yes"
	default:
		return showText(fmt.Sprint(v))
	}
}

// durationFlag is read as 90m, and sent as a protobuf Duration.
type durationFlag time.Duration

func (d *durationFlag) Decode(k *kong.DecodeContext) error {
	var text string
	if err := k.Scan.PopValueInto("duration", &text); err != nil {
		return err
	}
	parsed, err := time.ParseDuration(text)
	*d = durationFlag(parsed)
	return err
}

func (d durationFlag) MarshalJSON() ([]byte, error) {
	return protojson.Marshal(durationpb.New(time.Duration(d)))
}

// expiryFlag is a time, a date in UTC, or never.
type expiryFlag string

func (e expiryFlag) MarshalJSON() ([]byte, error) {
	if e == "never" {
		return []byte("null"), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, string(e)); err == nil {
			return t.MarshalJSON()
		}
	}
	return nil, fmt.Errorf("--expires-at: %q is not a date such as 2027-01-31, a time in RFC 3339, or never", string(e))
}
