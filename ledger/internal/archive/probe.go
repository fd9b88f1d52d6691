package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"io"
	"math/rand/v2"
	"time"
)

const (
	// probeName begins as the names do that Hive, Spark and Athena pass over.
	// Replicas share it, so that a key that may not delete leaves one file and no more.
	probeName = "_quotaweir-check"
	// Replicas that start together replace and remove the file under each other, so they try again, apart.
	probeTries        = 5
	longestProbePause = 500 * time.Millisecond
)

// Probe does what Save does, since a key may be good for nothing else.
// Its file is Parquet with no rows, which adds nothing to a query that comes upon it.
func (a *Archive) Probe(ctx context.Context) error {
	var file bytes.Buffer
	if err := encode(&file, func(func(*Row, error) bool) {}); err != nil {
		return err
	}
	digest := sha256.Sum256(file.Bytes())
	for try := 1; ; try++ {
		err := a.store(ctx, probeName, io.NewSectionReader(bytes.NewReader(file.Bytes()), 0, int64(file.Len())), digest[:])
		if err == nil {
			_ = a.shelf.remove(ctx, probeName) // the key need not be allowed to
			return nil
		}
		if try == probeTries {
			return err
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(rand.N(longestProbePause)):
		}
	}
}
