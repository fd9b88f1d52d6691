package launch

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
)

// The ports in the Envoy configs of examples/.
const (
	ListenPort    = 10000
	QuotaweirPort = 8081
	BackendPort   = 9000
	AdminPort     = 9901
)

var portValue = regexp.MustCompile(`(port_value"?: *)(\d+)`)

// Envoy is a running proxy.
type Envoy struct {
	*Process
	// URL reaches the listener that the config puts on [ListenPort].
	URL string

	ports map[int]int
}

// StartEnvoy runs the Envoy at path with one worker. Each port_value in config
// is replaced as ports says, and any other by a free port.
func StartEnvoy(path, config string, ports map[int]int) (*Envoy, error) {
	e := &Envoy{ports: map[int]int{}}
	var failed error
	config = portValue.ReplaceAllStringFunc(config, func(field string) string {
		parts := portValue.FindStringSubmatch(field)
		written, _ := strconv.Atoi(parts[2]) // digits; Envoy refuses too many
		if port, given := ports[written]; given {
			e.ports[written] = port
		} else if e.ports[written] == 0 && failed == nil {
			e.ports[written], failed = FreePort()
		}
		return parts[1] + strconv.Itoa(e.ports[written])
	})
	if failed != nil {
		return nil, failed
	}
	var err error
	e.Process, err = Start(path, nil, "--config-yaml", config, "--concurrency", "1", "--disable-hot-restart",
		"--file-flush-interval-msec", "50")
	if err != nil {
		return nil, err
	}
	e.URL = "http://" + e.Addr(ListenPort)
	if err := e.Await(func() bool { return strings.Contains(e.Logs(), "starting workers") }); err != nil {
		return nil, err
	}
	if e.ports[ListenPort] != 0 {
		if err := e.Await(Listens(e.Addr(ListenPort))); err != nil {
			return nil, fmt.Errorf("listener: %w", err)
		}
	}
	return e, nil
}

// Addr returns the address that took the place of a port in the config.
func (e *Envoy) Addr(written int) string { return Addr(e.ports[written]) }

// StartEnvoyFile is [StartEnvoy] with the project's Envoy and a config on disk.
func StartEnvoyFile(configFile string, ports map[int]int) (*Envoy, error) {
	path, err := Find("envoy")
	if err != nil {
		return nil, err
	}
	config, err := os.ReadFile(configFile)
	if err != nil {
		return nil, err
	}
	return StartEnvoy(path, string(config), ports)
}
