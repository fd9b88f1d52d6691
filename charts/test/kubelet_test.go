package charttest

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// node runs rendered containers as processes. Mounts become folders and ports
// become free ones; nothing else of the arguments or the environment changes.
type node struct {
	t       *testing.T
	release *release
	secrets map[string]map[string]string
	// hosts maps a Service's host:port to the address of a process that runs here.
	hosts map[string]string
}

func newNode(t *testing.T, r *release, secrets map[string]map[string]string) *node {
	return &node{t: t, release: r, secrets: secrets, hosts: map[string]string{}}
}

type running struct {
	*testenv.Process
	spec   corev1.Container
	env    []string
	mounts map[string]string // the container's path, and the folder here
	ports  map[int]int       // the container's port, and the one here
}

// prepare returns a container that has not started, with its command line.
func (n *node) prepare(pod corev1.PodSpec, spec corev1.Container) (*running, []string) {
	c := &running{spec: spec, mounts: map[string]string{}, ports: map[int]int{}}
	root, err := os.MkdirTemp("", "pod") // short, for a socket's sake
	must(n.t, err)
	n.t.Cleanup(func() { os.RemoveAll(root) })

	var pairs []string
	for _, mount := range spec.VolumeMounts {
		i := slices.IndexFunc(pod.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })
		if i < 0 || mount.SubPath != "" {
			n.t.Fatalf("the mount %s has no volume, or a subPath, which is never updated", mount.Name)
		}
		c.mounts[mount.MountPath] = filepath.Join(root, mount.Name)
		project(n.t, c.mounts[mount.MountPath], n.files(pod.Volumes[i]))
		pairs = append(pairs, mount.MountPath, c.mounts[mount.MountPath])
	}
	for host, addr := range n.hosts {
		pairs = append(pairs, host, addr)
	}
	for _, v := range spec.Env {
		value := strings.NewReplacer(pairs...).Replace(v.Value)
		if v.ValueFrom != nil {
			value = n.secret(v.ValueFrom.SecretKeyRef.Name, v.ValueFrom.SecretKeyRef.Key)
		} else if _, port, err := net.SplitHostPort(value); err == nil {
			if written, err := strconv.Atoi(port); err == nil {
				c.ports[written] = testenv.FreePort(n.t)
				value = launch.Addr(c.ports[written])
			}
		}
		c.env, pairs = append(c.env, v.Name+"="+value), append(pairs, "$("+v.Name+")", value)
	}
	args := slices.Clone(spec.Args)
	for i := range args {
		args[i] = strings.NewReplacer(pairs...).Replace(args[i])
	}
	return c, args
}

// start runs a quotaweir container, and waits until each of its probes passes.
func (n *node) start(pod corev1.PodSpec, spec corev1.Container) *running {
	c, args := n.prepare(pod, spec)
	c.Process = testenv.Start(n.t, testenv.Binary(n.t), c.env, args...)
	for _, probe := range []*corev1.Probe{spec.StartupProbe, spec.ReadinessProbe, spec.LivenessProbe} {
		if probe != nil {
			must(n.t, c.Await(func() bool { return c.passes(n.t, probe) }))
		}
	}
	return c
}

// startRedis runs the bundled Redis, on loopback.
func (n *node) startRedis(pod corev1.PodSpec, host string) {
	pod.Volumes = []corev1.Volume{{Name: "data", VolumeSource: corev1.VolumeSource{EmptyDir: &corev1.EmptyDirVolumeSource{}}}}
	_, args := n.prepare(pod, pod.Containers[0])
	port := testenv.FreePort(n.t)
	redis := testenv.Start(n.t, testenv.Need(n.t, pod.Containers[0].Command[0]), nil,
		append(args, "--bind", "127.0.0.1", "--port", strconv.Itoa(port))...)
	must(n.t, redis.Await(launch.Listens(launch.Addr(port))))
	n.hosts[host] = launch.Addr(port)
}

func (n *node) files(v corev1.Volume) map[string]string {
	files := map[string]string{}
	switch {
	case v.ConfigMap != nil:
		return get[corev1.ConfigMap](n.t, n.release, "ConfigMap/"+v.ConfigMap.Name).Data
	case v.Secret != nil:
		return n.secrets[v.Secret.SecretName]
	case v.Projected != nil:
		for _, source := range v.Projected.Sources {
			for _, item := range source.Secret.Items {
				files[item.Path] = n.secret(source.Secret.Name, item.Key)
			}
		}
	}
	return files
}

func (n *node) secret(name, key string) string {
	value, ok := n.secrets[name][key]
	if !ok {
		n.t.Fatalf("the Secret %s has no key %s", name, key)
	}
	return value
}

// project writes or updates a volume as the kubelet does, by swapping the link ..data.
func project(t *testing.T, dir string, files map[string]string) {
	must(t, os.MkdirAll(dir, 0o755))
	version, err := os.MkdirTemp(dir, "..version")
	must(t, err)
	for name, text := range files {
		must(t, os.WriteFile(filepath.Join(version, name), []byte(text), 0o600))
		if err := os.Symlink(filepath.Join("..data", name), filepath.Join(dir, name)); !os.IsExist(err) {
			must(t, err)
		}
	}
	must(t, os.Symlink(filepath.Base(version), filepath.Join(dir, "..data_tmp")))
	must(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
}

// port returns the port here that stands for a named one of the container.
func (c *running) port(name string) int {
	i := slices.IndexFunc(c.spec.Ports, func(p corev1.ContainerPort) bool { return p.Name == name })
	return c.ports[int(c.spec.Ports[i].ContainerPort)]
}

func (c *running) url() string { return "http://" + launch.Addr(c.port("http")) }

func (c *running) passes(t *testing.T, probe *corev1.Probe) bool {
	if probe.Exec != nil {
		cmd := exec.CommandContext(t.Context(), testenv.Binary(t), probe.Exec.Command[1:]...)
		cmd.Env = c.env
		return probe.Exec.Command[0] == "/bin/quotaweir" && cmd.Run() == nil
	}
	kubelet := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}}
	h := probe.HTTPGet
	resp, err := kubelet.Get(fmt.Sprintf("%s://%s%s", strings.ToLower(string(h.Scheme)), launch.Addr(c.port(h.Port.StrVal)), h.Path))
	return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
}
