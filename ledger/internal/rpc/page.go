package rpc

import (
	"cmp"
	"context"
	"encoding/base64"
	"strconv"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
)

// PageRequest is a request message with the fields page_size and page_token.
type PageRequest interface {
	GetPageSize() int32
	GetPageToken() string
}

// Page is a place in a list that is sorted by a unique key.
type Page struct {
	// After is the key of the last item that the caller has, or "".
	After string
	Size  int
}

// PageOf reads the paging fields of a request.
func PageOf(r PageRequest) (Page, error) {
	after, err := base64.RawURLEncoding.DecodeString(r.GetPageToken())
	switch {
	case err != nil || !utf8.Valid(after):
		return Page{}, Invalid("page_token", "is not a next_page_token of this list")
	case r.GetPageSize() < 0:
		return Page{}, Invalid("page_size", "%d is negative", r.GetPageSize())
	case r.GetPageSize() == 0:
		return Page{After: string(after), Size: defaultPageSize}, nil
	}
	return Page{After: string(after), Size: min(int(r.GetPageSize()), maxPageSize)}, nil
}

// Limit is how many rows to fetch: one more than fit, to learn whether another page follows.
func (p Page) Limit() int { return p.Size + 1 }

// Cut returns the items that fit the page, and the token of the next page if there is one.
func Cut[T any](p Page, items []T, key func(T) string) (page []T, next string) {
	if len(items) <= p.Size {
		return items, ""
	}
	return items[:p.Size], base64.RawURLEncoding.EncodeToString([]byte(key(items[p.Size-1])))
}

// Offset reads [Page.After] for a list that has no unique key, and is cut by [CutAt].
func (p Page) Offset() (int, error) {
	offset, err := strconv.Atoi(cmp.Or(p.After, "0"))
	if err != nil || offset < 0 {
		return 0, Invalid("page_token", "is not a next_page_token of this list")
	}
	return offset, nil
}

// CutAt is [Cut] for items that were fetched from an offset on.
func CutAt[T any](p Page, offset int, items []T) (page []T, next string) {
	return Cut(p, items, func(T) string { return strconv.Itoa(offset + p.Size) })
}

// List runs a query for one page. In sql, $1 is [Page.After] and $2 is [Page.Limit]; args start at $3.
func List[T any](ctx context.Context, tx pgx.Tx, r PageRequest, scan func(pgx.Row) (T, error), key func(T) string, sql string, args ...any) (page []T, next string, err error) {
	p, err := PageOf(r)
	if err != nil {
		return nil, "", err
	}
	rows, _ := tx.Query(ctx, sql, append([]any{p.After, p.Limit()}, args...)...)
	items, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (T, error) { return scan(row) })
	page, next = Cut(p, items, key)
	return page, next, err
}
