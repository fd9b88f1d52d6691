// Package launch starts the real programs that tests, the demo and the
// benchmark need (Envoy, Redis, quotaweir itself) on free loopback ports.
package launch

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
)

// OldEnvoy is the tool name of Envoy 1.36, the line that Istio 1.28 ships.
const OldEnvoy = "envoy-1.36"

// Root returns the top of the checkout that holds the working directory.
var Root = sync.OnceValues(func() (string, error) {
	dir, err := os.Getwd()
	for err == nil {
		if _, missing := os.Stat(filepath.Join(dir, "internal", "testbed")); missing == nil {
			return dir, nil
		}
		if dir == filepath.Dir(dir) {
			err = errors.New("the working directory is not inside a quotaweir checkout")
		}
		dir = filepath.Dir(dir)
	}
	return "", err
})

// Find returns the path of a tool, from the project's .tools or else PATH.
func Find(name string) (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	tools := filepath.Join(root, ".tools")
	places := []string{filepath.Join(tools, "bin", name), filepath.Join(tools, "py", "bin", name), name}
	if name == OldEnvoy {
		places = append(places, filepath.Join(tools, OldEnvoy, "bin", "envoy"))
	}
	for _, place := range places {
		if path, err := exec.LookPath(place); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is in neither .tools nor PATH; `make test` installs it", name)
}

// Binary returns the path of quotaweir: QUOTAWEIR_BIN, or else a build of this checkout.
var Binary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("QUOTAWEIR_BIN"); path != "" {
		return filepath.Abs(path)
	}
	return Build("./cmd/quotaweir")
})

// Build compiles a command of this checkout into bin/built and returns its path.
func Build(pkg string) (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	// Several test packages build at once, so each renames a whole file into place.
	path := filepath.Join(root, "bin", "built", filepath.Base(pkg))
	draft := path + "." + strconv.Itoa(os.Getpid())
	build := exec.CommandContext(context.Background(), "go", "build", "-buildvcs=false", "-o", draft, pkg)
	build.Dir = root
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build %s: %w\n%s", pkg, err, out)
	}
	return path, os.Rename(draft, path)
}

// FreePort returns a loopback port that nothing listens on. It leaves the port
// in TIME_WAIT, so for a minute the kernel gives it to nobody who asks for any
// port, while a server that asks for it by number gets it.
func FreePort() (int, error) {
	ctx := context.Background()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	defer listener.Close()
	client, err := new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String())
	if err != nil {
		return 0, err
	}
	defer client.Close()
	accepted, err := listener.Accept()
	if err != nil {
		return 0, err
	}
	return listener.Addr().(*net.TCPAddr).Port, accepted.Close()
}

// Addr returns the loopback address with this port.
func Addr(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
