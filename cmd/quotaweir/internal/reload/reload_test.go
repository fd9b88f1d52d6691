package reload_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/reload"
	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/policy"
)

// watched is a folder of policies under Watch, on a simulated clock.
type watched struct {
	*testing.T
	applied chan string
}

// watch loads the folder p that setUp makes, and runs test while it is watched.
func watch(t *testing.T, setUp, test func(watched)) {
	t.Chdir(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		w := watched{t, make(chan string, 100)}
		w.ok(os.Mkdir("p", 0o755))
		setUp(w)
		set, err := policy.Load("p")
		w.ok(err)
		go reload.Watch(t.Context(), []string{"p"}, set, func(set *policy.Set, err error) {
			if err != nil {
				w.applied <- err.Error()
				return
			}
			var names []string
			for _, d := range set.Domains() {
				names = append(names, d.Name)
			}
			w.applied <- strings.Join(names, " ")
		})
		test(w)
	})
}

func (w watched) ok(errs ...error) {
	w.Helper()
	if err := errors.Join(errs...); err != nil {
		w.Fatal(err)
	}
}

func (w watched) write(path, text string) { w.ok(os.WriteFile(path, []byte(text), 0o644)) }

// expect wants exactly these calls within a time, and no more in the minute after.
func (w watched) expect(within time.Duration, want ...string) {
	w.Helper()
	time.Sleep(within)
	inTime := len(w.applied)
	time.Sleep(time.Minute)
	var got []string
	for len(w.applied) > 0 {
		got = append(got, <-w.applied)
	}
	if inTime != len(want) || strings.Join(got, "|") != strings.Join(want, "|") {
		w.Errorf("got %q, %d of them in time; want %q", got, inTime, want)
	}
}

func onePolicy(w watched) { w.write("p/a.yaml", "domain: a") }

func TestFilesChangeComeAndGo(t *testing.T) {
	watch(t, onePolicy, func(w watched) {
		w.write("p/a.yaml", "domain: early") // before the first look
		w.expect(time.Second, "early")
		w.write("p/a.yaml", "domain: a")
		w.expect(time.Second, "a")
		w.write("p/b.yaml", "domain: b")
		w.expect(time.Second, "a b")
		w.ok(os.Remove("p/a.yaml"))
		w.expect(time.Second, "b")
		w.write("p/b.tmp", "domain: b")
		w.ok(os.Rename("p/b.tmp", "p/b.yaml"))
		w.write("p/b.test.yaml", "tests: []")
		w.expect(time.Second)
	})
}

func TestAFailureIsReportedOnceAndSoIsTheRecovery(t *testing.T) {
	watch(t, onePolicy, func(w watched) {
		w.expect(time.Second)
		w.write("p/a.yaml", "")
		w.expect(time.Second, "p/a.yaml:1:1: the file is empty: a policy needs at least a domain")
		w.ok(os.RemoveAll("p"))
		w.expect(time.Second, "p: no such file or directory")
		w.ok(os.Mkdir("p", 0o755))
		onePolicy(w)
		w.expect(time.Second, "a")
	})
}

func TestAFileIsNotReadWhileItGrows(t *testing.T) {
	watch(t, onePolicy, func(w watched) {
		w.expect(time.Second)
		for n := range 20 {
			w.write("p/a.yaml", "domain: half"+strings.Repeat("\n", n))
			time.Sleep(250 * time.Millisecond)
		}
		w.write("p/a.yaml", "domain: whole")
		w.expect(time.Second, "whole")
	})
}

func TestConfigMapSwap(t *testing.T) {
	// As the kubelet does it. The two versions have the same size and time.
	swap := func(w watched, name string) {
		w.ok(os.Mkdir("p/.."+name, 0o755))
		w.write("p/.."+name+"/a.yaml", "domain: "+name)
		w.ok(os.Chtimes("p/.."+name+"/a.yaml", time.Unix(1, 0), time.Unix(1, 0)), os.Symlink(".."+name, "p/..tmp"), os.Rename("p/..tmp", "p/..data"))
	}
	watch(t, func(w watched) {
		swap(w, "v1")
		w.ok(os.Symlink("..data/a.yaml", "p/a.yaml"))
	}, func(w watched) {
		w.expect(time.Second)
		swap(w, "v2")
		w.ok(os.RemoveAll("p/..v1"))
		w.expect(time.Second, "v2")
	})
}

func TestKeyFiles(t *testing.T) {
	newKey := func(w watched, path string) {
		_, public, err := jwtkeys.GenerateKey("EdDSA")
		w.ok(err, os.WriteFile(path+".tmp", public, 0o644), os.Rename(path+".tmp", path))
	}
	watch(t, func(w watched) {
		newKey(w, "one.pub")
		w.write("p/a.yaml", "{domain: a, jwt: {keys: ../one.pub}}")
	}, func(w watched) {
		w.expect(time.Second)
		newKey(w, "one.pub")
		w.expect(time.Second, "a")
		w.write("p/a.yaml", "{domain: a, jwt: {keys: ../second.pub}}")
		w.expect(time.Second, "p/a.yaml:1:25: keys: second.pub: no such file or directory")
		newKey(w, "second.pub")
		w.expect(2*time.Second, "a")
	})
}

func TestARevokedFileInThePolicysFolder(t *testing.T) {
	watch(t, func(w watched) {
		w.write("p/revoked.yaml", "jti: []")
		w.write("p/a.yaml", "{domain: a, jwt: {jwks_url: 'https://id.example', revoked: revoked.yaml}}")
	}, func(w watched) {
		w.expect(time.Second)
		w.write("p/revoked.yaml", "jti: [a]")
		w.expect(time.Second, "a")
		w.ok(os.Remove("p/revoked.yaml"))
		w.expect(time.Second, "p/a.yaml:1:60: revoked: p/revoked.yaml: no such file or directory")
	})
}
