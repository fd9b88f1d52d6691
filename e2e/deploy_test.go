package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// No container engine or systemd runs here, but the command that each file holds can.
func TestDeployFilesHoldCommandsThatServe(t *testing.T) {
	t.Parallel()
	here := strings.NewReplacer(
		"/etc/quotaweir/policy", testenv.Path(t, "deploy/policy"),
		"redis://redis:6379", testenv.StartRedis(t).URL(),
	)
	for file, pattern := range map[string]string{
		"Dockerfile":               `(?m)^CMD \["serve", (.*)\]`,
		"deploy/compose.yaml":      `command: \[serve, (.*)\]`,
		"deploy/quotaweir.service": `ExecStart=\S+ serve (.*)`,
	} {
		line := regexp.MustCompile(pattern).FindStringSubmatch(testenv.Read(t, file))
		if line == nil {
			t.Fatalf("%s does not run serve", file)
		}
		flags := strings.Replace(line[1], `"--grpc=:8081", "--http=:8080"`, "", 1) // the test picks its own ports
		if inContainer := file != "deploy/quotaweir.service"; inContainer == (flags == line[1]) {
			t.Fatalf("%s: a container must listen on its own address, and a host on loopback: %s", file, line[1])
		}
		args := strings.FieldsFunc(flags, func(r rune) bool { return strings.ContainsRune(`", `, r) })
		for i := range args {
			args[i] = here.Replace(args[i])
		}
		site := guardSite{t, testenv.StartQuotaweir(t, args...).URL}
		if _, answer := site.post(200, "/v1/check", strings.NewReader(`{"attributes": {"ip": "192.0.2.1"}}`)); !strings.Contains(answer, "per-address") {
			t.Errorf("%s: %s", file, answer)
		}
	}
}
