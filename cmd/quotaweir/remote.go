package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// remoteFlags are shared by the commands that call a running server.
type remoteFlags struct {
	Server     string        `default:"127.0.0.1:8081" env:"QUOTAWEIR_SERVER,QUOTAWEIR_GRPC" help:"The server's gRPC address, or unix:// and a path."`
	Timeout    time.Duration `default:"30s" help:"How long to wait for it."`
	TLS        bool          `name:"tls" help:"Use TLS. The three flags below imply it."`
	ServerCA   string        `name:"server-ca" placeholder:"FILE" help:"PEM authorities that sign the server's certificate. Unset: the system's."`
	ClientCert string        `placeholder:"FILE" help:"PEM certificate, for mutual TLS."`
	ClientKey  string        `placeholder:"FILE" help:"PEM private key of --client-cert."`
	JSON       bool          `name:"json" help:"Print the response as JSON."`
}

// call runs do on a connection to the server, with token as the bearer token.
func (f *remoteFlags) call(ctx context.Context, token secret, do func(context.Context, grpc.ClientConnInterface) error) error {
	bearer, err := token.read()
	if err != nil {
		return err
	}
	if bearer != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+bearer)
	}
	creds, err := f.credentials()
	if err != nil {
		return err
	}
	target := strings.Replace(f.Server, "unix://@", "unix-abstract:", 1)
	conn, err := grpc.NewClient(target, grpc.WithTransportCredentials(creds), grpc.WithDisableServiceConfig(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(256<<20)))
	if err != nil {
		return fmt.Errorf("--server: %w", err)
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, f.Timeout)
	defer cancel()

	err = do(ctx, conn)
	switch s, fromServer := status.FromError(err); {
	case err == nil || !fromServer:
		return err
	case s.Code() == codes.Unauthenticated && bearer == "" && strings.Contains(s.Message(), "Bearer"):
		return fmt.Errorf("%s needs a token: set --%s", f.Server, token.flag)
	case s.Code() == codes.Unavailable && strings.Contains(s.Message(), "connection error"):
		return fmt.Errorf("cannot reach a gRPC port at %s (see --server and --tls): %s", f.Server, s.Message())
	default:
		return fmt.Errorf("%s: %s", f.Server, s.Message())
	}
}

func (f *remoteFlags) credentials() (_ credentials.TransportCredentials, err error) {
	if !f.TLS && f.ServerCA+f.ClientCert+f.ClientKey == "" {
		return insecure.NewCredentials(), nil
	}
	config := &tls.Config{}
	if f.ClientCert+f.ClientKey != "" {
		if config, _, err = load(parseTLS, f.ClientCert, f.ClientKey); err != nil {
			return nil, fmt.Errorf("--client-cert, --client-key: %w", err)
		}
	}
	if f.ServerCA != "" {
		if config.RootCAs, _, err = load(parseAuthorities, f.ServerCA); err != nil {
			return nil, fmt.Errorf("--server-ca: %w", err)
		}
	}
	return credentials.NewTLS(config), nil
}

// show prints a response: as JSON if that was asked for, else through text,
// whose tabs are aligned into columns.
func (f *remoteFlags) show(out io.Writer, response proto.Message, text func(io.Writer)) error {
	if f.JSON {
		_, err := fmt.Fprintln(out, protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true, Indent: "  "}.Format(response))
		return err
	}
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	text(columns)
	return columns.Flush()
}

// parsePairs reads name=value arguments.
func parsePairs(args []string) (map[string]string, error) {
	pairs := map[string]string{}
	for _, arg := range args {
		name, value, ok := strings.Cut(arg, "=")
		if !ok || name == "" {
			return nil, fmt.Errorf("%q is not name=value", arg)
		}
		if _, twice := pairs[name]; twice {
			return nil, fmt.Errorf("%q is given twice", name)
		}
		pairs[name] = value
	}
	return pairs, nil
}

// showPairs quotes what a terminal would obey or a reader would split: keys come from clients.
func showPairs(pairs map[string]string) string {
	var shown []string
	for _, name := range slices.Sorted(maps.Keys(pairs)) {
		shown = append(shown, showText(name)+"="+showText(pairs[name]))
	}
	if len(shown) == 0 {
		return "-"
	}
	return strings.Join(shown, " ")
}

func showText(s string) string {
	if s == "" || strings.ContainsFunc(s, func(r rune) bool { return r == ' ' || r == '"' || !unicode.IsPrint(r) }) {
		return strconv.Quote(s)
	}
	return s
}

func showAmount(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }

func showTime(t *timestamppb.Timestamp) string {
	if t == nil {
		return "-"
	}
	return t.AsTime().Format(time.RFC3339)
}
