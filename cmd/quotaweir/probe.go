package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"
)

// probeCmd is for images with no shell or curl, and for ports that the kubelet cannot reach.
// It shares its flags' names, and so their variables, with serve.
type probeCmd struct {
	Live    bool          `help:"Ask /healthz in place of /readyz."`
	HTTP    string        `name:"http" default:"127.0.0.1:8080" help:"The server's HTTP address, or unix:// and a path."`
	TLSCert string        `name:"tls-cert" placeholder:"FILE" help:"If set, the port speaks TLS."`
	Timeout time.Duration `default:"5s" help:"How long to wait."`
}

func (c *probeCmd) Run(ctx context.Context) error {
	network, addr := "tcp", c.HTTP
	if path, ok := strings.CutPrefix(addr, "unix://"); ok {
		network, addr = "unix", path
	}
	scheme, route := "http", "/readyz"
	if c.TLSCert != "" {
		scheme = "https"
	}
	if c.Live {
		route = "/healthz"
	}
	client := &http.Client{Timeout: c.Timeout, Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, addr)
		},
		// As the kubelet's own probes do: nothing secret is sent, and the certificate will not name localhost.
		TLSClientConfig:   &tls.Config{InsecureSkipVerify: true},
		DisableKeepAlives: true,
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://localhost"+route, nil)
	if err != nil {
		return err
	}
	if network == "tcp" && !strings.HasPrefix(addr, ":") {
		request.Host = addr // a mesh routes by it
	}
	response, err := client.Do(request)
	if err != nil {
		return fmt.Errorf("%s: %w", c.HTTP, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s with %s", c.HTTP, route, response.Status)
	}
	return nil
}
