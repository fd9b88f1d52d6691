package main

import (
	"cmp"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// ratelimitEnv reads the environment of envoyproxy/ratelimit, and notes which
// variables were read, so that the list of ignored ones cannot go stale.
type ratelimitEnv struct {
	values map[string]string
	used   map[string]bool
	err    error
}

func newRatelimitEnv(environ []string) *ratelimitEnv {
	e := &ratelimitEnv{values: map[string]string{}, used: map[string]bool{}}
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		e.values[name] = value
	}
	return e
}

func (e *ratelimitEnv) text(name, fallback string) string {
	e.used[name] = true
	return cmp.Or(e.values[name], fallback)
}

func (e *ratelimitEnv) required(name string) string {
	value := e.text(name, "")
	if value == "" {
		e.fail("%s is not set", name)
	}
	return value
}

func (e *ratelimitEnv) on(name string) bool {
	value, err := strconv.ParseBool(e.text(name, "false"))
	if err != nil {
		e.fail("%s is %q: it must be true or false", name, e.values[name])
	}
	return value
}

func (e *ratelimitEnv) headerName(name, fallback string) string {
	value := e.text(name, fallback)
	if !httpguts.ValidHeaderFieldName(value) {
		e.fail("%s is %q, which is not the name of a header", name, value)
	}
	return value
}

// ignored returns the names of that program's variables that are set and were not read.
func (e *ratelimitEnv) ignored() (names []string) {
	theirs := regexp.MustCompile(`^((CONFIG_GRPC|DEBUG|GRPC|LIMIT|MEMCACHE|PROMETHEUS|REDIS|RUNTIME|STATSD?|TRACING|XDS_CLIENT)_.*` +
		`|USE_(DOG_STATSD.*|STATSD|PROMETHEUS)|DISABLE_STATS|EXPIRATION_JITTER_MAX_SECONDS|EXTRA_TAGS|FORCE_START_WITHOUT_INITIAL_CONFIG` +
		`|HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED|LOCAL_CACHE_SIZE_IN_BYTES|LOG_FORMAT|MERGE_DOMAIN_CONFIG|NEAR_LIMIT_RATIO|QUOTA_MODE` +
		`|STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT)$`)
	// Kubernetes sets these for a Service named redis or prometheus, and grpc-go reads its own.
	others := regexp.MustCompile(`_SERVICE_(HOST|PORT)|_PORT_\d|^(REDIS|PROMETHEUS)_PORT$|^GRPC_GO_`)
	for name := range e.values {
		if !e.used[name] && theirs.MatchString(name) && !others.MatchString(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// redisURL joins the REDIS_ variables into the value of --redis.
func (e *ratelimitEnv) redisURL() string {
	where, query := e.text("REDIS_URL", "/var/run/nutcracker/ratelimit.sock"), url.Values{}
	network, scheme := e.text("REDIS_SOCKET_TYPE", "unix"), "redis"
	if e.on("REDIS_TLS") {
		scheme = "rediss"
		for parameter, name := range map[string]string{"ca_file": "REDIS_TLS_CACERT", "cert_file": "REDIS_TLS_CLIENT_CERT", "key_file": "REDIS_TLS_CLIENT_KEY"} {
			if file := e.text(name, ""); file != "" {
				query.Set(parameter, file)
			}
		}
	}
	switch kind := strings.ToLower(e.text("REDIS_TYPE", "single")); {
	case kind == "cluster":
		scheme += "+cluster"
	case kind == "sentinel":
		master, hosts, _ := strings.Cut(where, ",")
		scheme, where = scheme+"+sentinel", hosts+"/"+url.PathEscape(master)
		if user, password := splitAuth(e.text("REDIS_SENTINEL_AUTH", "")); password != "" {
			query.Set("sentinel_username", user)
			query.Set("sentinel_password", password)
		}
	case kind != "single":
		e.fail("REDIS_TYPE is %q: it must be single, sentinel or cluster", kind)
	case network == "unix" && strings.HasPrefix(where, "/"):
		scheme = "unix"
	default:
		where = strings.TrimPrefix(where, "redis://")
	}
	if user, password := splitAuth(e.text("REDIS_AUTH", "")); password != "" {
		where = url.UserPassword(user, password).String() + "@" + where[strings.LastIndexByte(where, '@')+1:]
	}
	if len(query) > 0 {
		where += "?" + query.Encode()
	}
	return scheme + "://" + where
}

// splitAuth reads "password" or "user:password".
func splitAuth(auth string) (user, password string) {
	if user, password, both := strings.Cut(auth, ":"); both {
		return user, password
	}
	return "", auth
}
