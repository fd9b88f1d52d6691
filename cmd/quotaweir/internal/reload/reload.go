// Package reload loads policy files again when they change.
//
// It polls: that works alike for editors that rename, ConfigMap swaps, bind
// mounts and network file systems, where change notices each have a gap.
package reload

import (
	"context"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
)

const (
	// interval is also how long files must rest before they are trusted to be whole.
	interval = 300 * time.Millisecond
	// retryEvery is for a failure whose cause is not watched, such as a key file that is yet to come.
	retryEvery = time.Second
)

// Watch calls apply with the new policies, or with the error, each time that
// the files at paths come to say something other than current. It reports each
// failure once, and a recovery even to the same policies. It returns when ctx ends.
func Watch(ctx context.Context, paths []string, current *policy.Set, apply func(*policy.Set, error)) {
	w := watcher{paths: paths, current: current, apply: apply}
	w.seen = w.look()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			w.poll()
		}
	}
}

type watcher struct {
	paths   []string
	apply   func(*policy.Set, error)
	current *policy.Set

	seen snapshot
	// loaded is nil at first, as the files may have changed since current was read.
	loaded  snapshot
	failure string
	retryAt time.Time
}

func (w *watcher) look() snapshot {
	if w.current == nil {
		return look(w.paths)
	}
	return look(slices.Concat(w.paths, w.current.Files()))
}

func (w *watcher) poll() {
	before := w.seen
	if w.seen = w.look(); !w.seen.equal(before) {
		return
	}
	if w.seen.equal(w.loaded) && (w.failure == "" || time.Now().Before(w.retryAt)) {
		return
	}
	began := time.Now()
	set, err := policy.Load(w.paths...)
	if !w.look().equal(w.seen) {
		return
	}
	// A large policy that stays broken must not take a core to itself.
	w.loaded, w.retryAt = w.seen, began.Add(max(retryEvery, 50*time.Since(began)))
	w.report(set, err)
}

func (w *watcher) report(set *policy.Set, err error) {
	if err != nil {
		if err.Error() != w.failure {
			w.failure = err.Error()
			w.apply(nil, err)
		}
		return
	}
	changed := w.failure != "" || w.current == nil || !slices.EqualFunc(set.Domains(), w.current.Domains(), (*policy.Domain).SameSource)
	if w.current, w.failure = set, ""; changed {
		w.apply(set, nil)
	}
}
