// Package tally names the backlog rows that the engine writes and the ledger reads.
package tally

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/internal/keyname"
	"github.com/quotaweir/quotaweir/store"
)

// Kind says what a row's two amounts mean.
type Kind byte

const (
	// Usage is what a recorded limit admitted: Within is valid, and Past is over.
	Usage Kind = 'u'
	// Limited is what a recorded limit would have been charged by denied requests, in Within.
	Limited Kind = 'l'
	// Denials counts in Within, a unit each, the requests that a limit denied.
	Denials Kind = 'd'
	// Feature counts in Within, a unit each, the refusals of the feature named in Limit.
	Feature Kind = 'f'
)

// Format is the newest format of names. Format 2 has a model after the version, and is written only
// for a row that has one: a ledger that knows only format 1 sets such a row aside for a later one.
const Format = 2

// Name says what a row is about.
type Name struct {
	Kind Kind
	// Domain is empty for a tenant's own limit.
	Domain, Tenant, KeyID, Limit, Meter string
	// Model is the model that served, if the request named one.
	Model string
	// At is the start of the hour, or of the limit's window or the tenant's day
	// if that is later, so that no row straddles two of them.
	At time.Time

	// The counter behind a Usage row, so that it can be restored. CounterKind
	// is store.Window or store.Rolling, and 0 when there is nothing to restore.
	CounterKind store.Kind
	Counter     store.Key
	// Expires is when the Window may be forgotten, or when the Rolling usage leaves.
	Expires time.Time
}

// Append appends the row name.
func (n *Name) Append(b []byte) []byte {
	if n.Model == "" {
		b = append(b, "1:"...)
	} else {
		b = keyname.Append(append(b, "2:"...), n.Model)
	}
	b = append(b, byte(n.Kind), keyname.Separator)
	for _, part := range [...]string{n.Domain, n.Tenant, n.KeyID, n.Limit, n.Meter} {
		b = keyname.Append(b, part)
	}
	var expires int64
	if n.CounterKind != 0 {
		expires = n.Expires.UnixMilli()
	}
	for _, number := range [...]int64{n.At.Unix(), int64(n.CounterKind), int64(n.Counter.Shard), expires} {
		b = append(strconv.AppendInt(b, number, 10), keyname.Separator)
	}
	return append(b, n.Counter.Name...)
}

// String returns the row name.
func (n *Name) String() string { return string(n.Append(nil)) }

// Parse undoes [Name.Append].
func Parse(name string) (Name, error) {
	// Either way the first part is the one that differs.
	rest, withModel := strings.CutPrefix(name, "2:")
	p := strings.SplitN(rest, string(keyname.Separator), 12)
	if len(p) != 12 || (!withModel && p[0] != "1") || len(p[1]) != 1 {
		return Name{}, fmt.Errorf("backlog row %.80q is of no format up to %d", name, Format)
	}
	at, errAt := strconv.ParseInt(p[7], 10, 64)
	kind, errKind := strconv.ParseUint(p[8], 10, 8)
	shard, errShard := strconv.ParseUint(p[9], 10, 16)
	expires, errExpires := strconv.ParseInt(p[10], 10, 64)
	if err := errors.Join(errAt, errKind, errShard, errExpires); err != nil {
		return Name{}, fmt.Errorf("backlog row %.80q: %w", name, err)
	}
	text := keyname.Unescape
	n := Name{
		Kind: Kind(p[1][0]), Domain: text(p[2]), Tenant: text(p[3]), KeyID: text(p[4]), Limit: text(p[5]), Meter: text(p[6]),
		At: time.Unix(at, 0).UTC(), CounterKind: store.Kind(kind), Counter: store.Key{Shard: uint16(shard), Name: p[11]},
	}
	if withModel {
		n.Model = text(p[0])
	}
	if n.CounterKind != 0 {
		n.Expires = time.UnixMilli(expires).UTC()
	}
	return n, nil
}
