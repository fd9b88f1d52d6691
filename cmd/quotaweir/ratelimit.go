package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/server"
)

// ratelimitName is the program name under which quotaweir stands in for envoyproxy/ratelimit.
const ratelimitName = "ratelimit"

// runAsRatelimit serves with that program's environment. args are further flags of serve.
func runAsRatelimit(ctx context.Context, environ, args []string, std streams) int {
	env := newRatelimitEnv(environ)
	flags, tree := env.translate()
	if env.err != nil {
		return explainExit(env.err, std)
	}
	log := slog.New(slog.NewJSONHandler(std.err, nil))
	for _, name := range env.ignored() {
		log.Warn("ignoring a variable of envoyproxy/ratelimit", "variable", name)
	}
	return runCommands(ctx, &commands{Serve: serveCmd{tree: tree}}, slices.Concat([]string{"serve"}, flags, args), std)
}

// translate returns the flags of serve, and the options that have no flag.
func (e *ratelimitEnv) translate() (flags []string, tree server.TreeOptions) {
	add := func(flag, value string) {
		// Our own variables win, as they would over a default.
		own := "QUOTAWEIR_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
		if value != "" && e.values[own]+e.values[own+"_FILE"] == "" {
			flags = append(flags, "--"+flag+"="+value)
		}
	}
	e.refuseWhatIsOutOfScope()
	for _, path := range e.policyPaths() {
		add("policy", strings.ReplaceAll(path, ",", `\,`))
	}
	add("http", net.JoinHostPort(e.text("HOST", "0.0.0.0"), e.text("PORT", "8080")))
	if socket := e.text("GRPC_UDS", ""); socket != "" {
		add("grpc", "unix://"+socket)
	} else {
		add("grpc", net.JoinHostPort(e.text("GRPC_HOST", "0.0.0.0"), e.text("GRPC_PORT", "8081")))
	}
	add("max-connection-age", e.text("GRPC_MAX_CONNECTION_AGE", "24h"))
	if e.on("GRPC_SERVER_USE_TLS") {
		add("tls-cert", e.required("GRPC_SERVER_TLS_CERT"))
		add("tls-key", e.required("GRPC_SERVER_TLS_KEY"))
		add("tls-client-ca", e.text("GRPC_CLIENT_TLS_CACERT", ""))
	}
	add("redis", e.redisURL())
	if prefix := e.text("CACHE_KEY_PREFIX", ""); prefix != "" {
		add("redis-prefix", prefix+"qw:")
	}
	level := strings.ToLower(e.text("LOG_LEVEL", "warn"))
	add("log-level", cmp.Or(logrusLevels[level], level))

	tree = server.TreeOptions{Shadow: e.on("SHADOW_MODE"), EchoRequest: e.on("RESPONSE_DYNAMIC_METADATA")}
	if e.on("LIMIT_RESPONSE_HEADERS_ENABLED") {
		tree.LimitHeader = e.headerName("LIMIT_LIMIT_HEADER", "RateLimit-Limit")
		tree.RemainingHeader = e.headerName("LIMIT_REMAINING_HEADER", "RateLimit-Remaining")
		tree.ResetHeader = e.headerName("LIMIT_RESET_HEADER", "RateLimit-Reset")
	}
	return flags, tree
}

var logrusLevels = map[string]string{"trace": "debug", "warning": "warn", "fatal": "error", "panic": "error"}

// refuseWhatIsOutOfScope stops the start where to ignore a setting would leave
// traffic unlimited or a port open.
func (e *ratelimitEnv) refuseWhatIsOutOfScope() {
	if kind := e.text("CONFIG_TYPE", "FILE"); kind != "FILE" {
		e.fail("CONFIG_TYPE is %s: only FILE is supported, and xDS is not", kind)
	}
	if kind := e.text("BACKEND_TYPE", "redis"); kind != "redis" {
		e.fail("BACKEND_TYPE is %s: only redis is supported, and memcached is not", kind)
	}
	if e.text("GRPC_CLIENT_TLS_SAN", "") != "" {
		e.fail("GRPC_CLIENT_TLS_SAN is not supported: unset it, and give GRPC_CLIENT_TLS_CACERT an authority that signs only Envoy's certificates")
	}
}

// policyPaths returns the config folder, and those of its files that a folder
// of policies would pass over for their extension.
func (e *ratelimitEnv) policyPaths() []string {
	e.on("RUNTIME_WATCH_ROOT") // an edit and a swapped link both reload, whatever it says
	if !e.on("RUNTIME_IGNOREDOTFILES") {
		delete(e.used, "RUNTIME_IGNOREDOTFILES") // dot files are never read
	}
	folder := filepath.Join(e.text("RUNTIME_ROOT", "/srv/runtime_data/current"),
		e.text("RUNTIME_SUBDIRECTORY", ""), e.text("RUNTIME_APPDIRECTORY", "config"))
	var usual bool
	var others []string
	_ = fs.WalkDir(os.DirFS(folder), ".", func(path string, entry fs.DirEntry, err error) error { // loading reports a bad folder
		switch {
		case err != nil, path == ".":
		case strings.HasPrefix(entry.Name(), "."):
			if entry.IsDir() {
				return fs.SkipDir
			}
		case slices.Contains([]string{".yaml", ".yml", ".json"}, filepath.Ext(path)):
			usual = true
		default:
			if info, err := os.Stat(filepath.Join(folder, path)); err == nil && info.Mode().IsRegular() {
				others = append(others, filepath.Join(folder, path))
			}
		}
		return nil
	})
	if usual || len(others) == 0 {
		return append([]string{folder}, others...)
	}
	return others
}

func (e *ratelimitEnv) fail(format string, args ...any) {
	e.err = errors.Join(e.err, fmt.Errorf(format, args...))
}
