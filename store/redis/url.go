package redis

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

var urlParameters = []string{"db", "prefix", "ca_file", "cert_file", "key_file", "server_name", "sentinel_username", "sentinel_password"}

// parseURL reads a URL by hand, because net/url refuses a list of hosts and
// quotes its input in errors. These errors quote nothing that could be a password.
func parseURL(raw string) (*endpoint, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	e := &endpoint{network: "tcp"}
	switch scheme {
	case "redis", "rediss":
	case "redis+cluster", "rediss+cluster":
		e.mode = modeCluster
	case "redis+sentinel", "rediss+sentinel":
		e.mode = modeSentinel
	case "unix":
		e.network = "unix"
	default:
		return nil, errors.New("it must start with redis://, redis+cluster://, redis+sentinel://, the same with rediss for TLS, or unix://")
	}
	e.secure = strings.HasPrefix(scheme, "rediss")

	rest, query, _ := strings.Cut(rest, "?")
	hosts, path, _ := strings.Cut(rest, "/")
	if strings.Contains(path+query, "@") {
		return nil, errors.New("write / ? and @ in a password as %2F %3F and %40")
	}
	if at := strings.LastIndexByte(hosts, '@'); at >= 0 {
		if err := e.parseUser(hosts[:at]); err != nil {
			return nil, err
		}
		hosts = hosts[at+1:]
	}
	if err := e.parseQuery(query); err != nil {
		return nil, err
	}
	path, err := url.PathUnescape(path)
	if err != nil {
		return nil, errors.New("its path has a bad % escape")
	}
	if e.network == "unix" {
		if hosts != "" || path == "" {
			return nil, errors.New("a socket's path must be absolute, as in unix:///run/redis.sock")
		}
		e.addrs, path = []string{"/" + path}, ""
	} else if err := e.parseHosts(hosts); err != nil {
		return nil, err
	}
	return e, e.parsePath(path)
}

func (e *endpoint) parseUser(info string) error {
	user, password, _ := strings.Cut(info, ":")
	user, userErr := url.PathUnescape(user)
	password, passwordErr := url.PathUnescape(password)
	if userErr != nil || passwordErr != nil {
		return errors.New("its user or password has a bad % escape; write % itself as %25")
	}
	e.user, e.password = user, func() string { return password }
	return nil
}

func (e *endpoint) parseQuery(query string) (err error) {
	if e.query, err = url.ParseQuery(query); err != nil {
		return errors.New("its parameters are not valid name=value pairs")
	}
	for name := range e.query {
		if !slices.Contains(urlParameters, name) {
			return fmt.Errorf("it has a parameter that is not one of %s", strings.Join(urlParameters, ", "))
		}
	}
	return nil
}

func (e *endpoint) parseHosts(hosts string) error {
	defaultPort := "6379"
	if e.mode == modeSentinel {
		defaultPort = "26379"
	}
	for i, addr := range strings.Split(hosts, ",") {
		if !strings.Contains(addr, ":") || strings.HasSuffix(addr, "]") {
			addr += ":" + defaultPort
		}
		host, port, err := net.SplitHostPort(addr)
		if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "" {
			return fmt.Errorf("its host number %d is not host or host:port", i+1)
		}
		e.addrs = append(e.addrs, addr)
	}
	if e.mode == modeSingle && len(e.addrs) > 1 {
		return errors.New("several hosts need redis+cluster:// or redis+sentinel://")
	}
	return nil
}

func (e *endpoint) parsePath(path string) error {
	if e.mode == modeSentinel {
		if e.master, path, _ = strings.Cut(path, "/"); e.master == "" {
			return errors.New("it needs the master's name, as in redis+sentinel://host:26379/mymaster")
		}
	}
	db, err := strconv.ParseUint(cmp.Or(path, e.query.Get("db"), "0"), 10, 31)
	if err != nil {
		return errors.New("its database is not a number")
	}
	if e.db = int(db); db != 0 && e.mode == modeCluster {
		return errors.New("a cluster has only database 0")
	}
	return nil
}
