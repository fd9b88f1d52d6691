package launch

import (
	"slices"
	"strconv"
)

// Quotaweir is a running `quotaweir serve`.
type Quotaweir struct {
	*Process
	// GRPC and HTTP are its listeners, as host:port. URL is http:// and HTTP.
	GRPC, HTTP, URL string
	GRPCPort        int
}

// StartQuotaweir runs `quotaweir serve args...` on free ports and waits until
// it is ready. It does not drain at a stop, unless env or args say so.
func StartQuotaweir(env []string, args ...string) (*Quotaweir, error) {
	path, err := Binary()
	if err != nil {
		return nil, err
	}
	return StartBinary(path, env, args...)
}

// StartBinary is [StartQuotaweir] for the binary at path, such as that of [Release].
func StartBinary(path string, env []string, args ...string) (*Quotaweir, error) {
	grpcPort, err := FreePort()
	if err != nil {
		return nil, err
	}
	httpPort, err := FreePort()
	if err != nil {
		return nil, err
	}
	q := &Quotaweir{GRPC: Addr(grpcPort), HTTP: Addr(httpPort), URL: "http://" + Addr(httpPort), GRPCPort: grpcPort}
	q.Process, err = Start(path, slices.Concat([]string{"QUOTAWEIR_DRAIN=0s"}, env),
		slices.Concat([]string{"serve", "--grpc", q.GRPC, "--http", q.HTTP}, args)...)
	if err != nil {
		return nil, err
	}
	return q, q.Await(Answers(q.URL + "/readyz"))
}

// StartRedis runs a Redis that keeps nothing on disk, and returns its address.
func StartRedis() (*Process, string, error) {
	path, err := Find("redis-server")
	if err != nil {
		return nil, "", err
	}
	port, err := FreePort()
	if err != nil {
		return nil, "", err
	}
	p, err := Start(path, nil, "--bind", "127.0.0.1", "--port", strconv.Itoa(port), "--save", "", "--appendonly", "no")
	if err != nil {
		return nil, "", err
	}
	return p, Addr(port), p.Await(Listens(Addr(port)))
}
