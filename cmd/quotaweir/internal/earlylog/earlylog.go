// Package earlylog makes Go's default logger write JSON before main begins, since
// go.opentelemetry.io/auto/sdk warns of its variables while it is initialized.
//
// Of the packages whose imports are ready, Go initializes the first by path. So this one may import only what that one does.
package earlylog

import (
	"log/slog"
	"os"
)

func init() { slog.SetDefault(slog.New(slog.NewJSONHandler(os.Stderr, nil))) }
