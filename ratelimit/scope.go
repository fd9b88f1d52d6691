package ratelimit

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/jwtauth"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// scope is what every step of one call may read and none may change: the engine,
// one domain of one policy, and one instant. It also lends them memory.
type scope struct {
	*Engine
	domain   *policy.Domain
	format   format
	verifier *jwtauth.Verifier
	now      time.Time
	given    *account.Profile // stands in for the engine's copy of that account

	spare spare
}

// format is where the two kinds of policy file differ. The methods of [native]
// stand with the steps that call them, and those of [tree] in tree.go.
type format interface {
	// prepare verifies a subject's sender, and gives it the attributes that limits see.
	prepare(ctx context.Context, s *scope, sub *subject, asks admission) error
	// match finds the limits that apply to each subject.
	match(s *scope, subjects []subject) []hit
	// merge folds added into an item for the same counter.
	merge(it *item, added item)
	// recalls reports whether remembered levels are enough to deny these items.
	recalls(items []item) bool
	// relent may lift the denials of a refused attempt, and reports whether it did.
	relent(sel selection) bool
	// describe fills in d.Descriptors.
	describe(d *Decision, sel selection, admitted bool)
	// join returns the descriptors of a report as they are to be priced.
	join(descriptors []Descriptor) []Descriptor
}

// native is quotaweir's own format.
type native struct{}

// spare is memory that the steps' results lie in. It is used again after
// [scope.close], so nothing that the engine returns may point into it.
type spare struct {
	subjects  []subject
	matches   []policy.Match
	hits      []hit
	items     []item
	reaches   []reach
	op        store.Op
	key, name []byte
}

var scopes = sync.Pool{New: func() any { return new(scope) }}

// reuse returns an empty slice with room for n, and keeps its memory in kept.
func reuse[T any](kept *[]T, n int) []T {
	*kept = slices.Grow((*kept)[:0], n)
	return *kept
}

// keep takes over the memory that a selection has grown into.
func (m *spare) keep(sel *selection) { m.items, m.reaches = sel.Items, sel.reaches }

func (s *scope) close() {
	const worthKeeping = 64
	if cap(s.spare.items) <= worthKeeping && cap(s.spare.subjects) <= worthKeeping {
		*s = scope{spare: s.spare}
		scopes.Put(s)
	}
}
