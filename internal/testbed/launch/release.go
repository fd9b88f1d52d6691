package launch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
)

// LastRelease is the commit that a rolling upgrade starts from.
const LastRelease = "a973e27"

// Release returns the path of quotaweir as [LastRelease] had it. It builds that
// once from the checkout's history, which a shallow clone lacks.
var Release = sync.OnceValues(func() (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	path := filepath.Join(root, "bin", "built", "quotaweir-"+LastRelease)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	source, err := os.MkdirTemp("", "quotaweir-release")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	archive, draft := filepath.Join(source, "source.tar"), fmt.Sprint(path, ".", os.Getpid())
	for _, words := range [][]string{
		{"git", "-C", root, "archive", "--output", archive, LastRelease},
		{"tar", "-xf", archive},
		{"go", "build", "-trimpath", "-buildvcs=false", "-o", draft, "./cmd/quotaweir"},
	} {
		step := exec.CommandContext(context.Background(), words[0], words[1:]...)
		step.Dir, step.Env = source, append(os.Environ(), "CGO_ENABLED=0")
		if out, err := step.CombinedOutput(); err != nil {
			return "", errors.Join(fmt.Errorf("build the release %s, which needs a clone with its history: %s", LastRelease, out), err)
		}
	}
	return path, os.Rename(draft, path)
})
