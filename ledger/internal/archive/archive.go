// Package archive keeps days of raw events as Parquet files, in a folder or an S3-compatible bucket.
package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"time"

	"github.com/parquet-go/parquet-go"

	"github.com/quotaweir/quotaweir/amount"
)

// formatVersion goes into each file's metadata and name. Columns may be added within a version.
const formatVersion = "1"

// Row is one event. Its columns are a stored format.
type Row struct {
	Tenant        string     `parquet:"tenant,dict"`
	CorrelationID string     `parquet:"correlation_id"`
	EventTime     time.Time  `parquet:"event_time,timestamp(microsecond)"`
	ReceivedAt    time.Time  `parquet:"received_at,timestamp(microsecond)"`
	StartedAt     time.Time  `parquet:"started_at,timestamp(microsecond)"`
	EndedAt       *time.Time `parquet:"ended_at,timestamp(microsecond)"`
	Status        string     `parquet:"status,dict"`
	Flagged       bool       `parquet:"flagged"`
	AgentID       string     `parquet:"agent_id,dict"`
	AgentType     string     `parquet:"agent_type,dict"`
	NodeID        string     `parquet:"node_id,dict"`
	Scope         string     `parquet:"scope,dict"`
	Model         string     `parquet:"model,dict"`
	// Meters are exact. The largest amount has 19 digits, one more than a 64-bit decimal holds.
	Meters map[string]Decimal `parquet:"meters" parquet-value:",decimal(6:38)"`
	// Event is the signed JSON.
	Event string `parquet:"event"`
}

// Decimal is a number of millionths, big-endian.
type Decimal = [16]byte

// DecimalOf converts an amount that is not negative.
func DecimalOf(a amount.Amount) (d Decimal) {
	binary.BigEndian.PutUint64(d[8:], uint64(a))
	return d
}

// shelf is where files are kept. A put is whole or not there, and replaces a file of that name.
type shelf interface {
	put(ctx context.Context, name string, content *io.SectionReader) error
	get(ctx context.Context, name string) (io.ReadCloser, error)
	remove(ctx context.Context, name string) error
}

// Archive is a place for days of events.
type Archive struct{ shelf shelf }

// Open reads a location, which is a folder or s3://bucket/prefix. It does not reach out to a bucket.
func Open(location string, s3 S3) (*Archive, error) {
	var (
		a   Archive
		err error
	)
	switch scheme, rest, isURL := strings.Cut(location, "://"); {
	case !isURL:
		a.shelf, err = openFolder(location)
	case scheme == "s3":
		a.shelf, err = openBucket(rest, s3)
	default:
		err = errors.New("must be a folder or s3://bucket/prefix")
	}
	if err != nil {
		return nil, fmt.Errorf("archive: %w", err)
	}
	return &a, nil
}

// Name is where a day's file lies. source tells apart installations that share an archive.
func Name(day time.Time, source string) string {
	return "day=" + day.Format(time.DateOnly) + "/events-v" + formatVersion + "-" + source + ".parquet"
}

// Save writes rows under name, reads the file back, and returns the number of rows that it holds.
func (a *Archive) Save(ctx context.Context, name string, rows iter.Seq2[*Row, error]) (int64, error) {
	file, err := os.CreateTemp("", "quotaweir-archive-*")
	if err != nil {
		return 0, err
	}
	defer file.Close()
	// Unlinked at once, a crash leaves nothing behind. Where that is refused, it goes afterwards.
	if os.Remove(file.Name()) != nil {
		defer os.Remove(file.Name())
	}

	written := sha256.New()
	if err := encode(io.MultiWriter(file, written), rows); err != nil {
		return 0, fmt.Errorf("write %s: %w", name, err)
	}
	size, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	parsed, err := parquet.OpenFile(file, size)
	if err != nil {
		return 0, fmt.Errorf("check %s: %w", name, err)
	}
	if err := a.store(ctx, name, io.NewSectionReader(file, 0, size), written.Sum(nil)); err != nil {
		return 0, err
	}
	return parsed.NumRows(), nil
}

func (a *Archive) store(ctx context.Context, name string, content *io.SectionReader, digest []byte) error {
	if err := a.shelf.put(ctx, name, content); err != nil {
		return fmt.Errorf("store %s: %w", name, err)
	}
	if err := a.check(ctx, name, digest); err != nil {
		return fmt.Errorf("read back %s: %w", name, err)
	}
	return nil
}

func encode(w io.Writer, rows iter.Seq2[*Row, error]) error {
	out := parquet.NewGenericWriter[Row](w, parquet.Compression(&parquet.Zstd), parquet.MaxRowsPerRowGroup(100_000),
		parquet.KeyValueMetadata("quotaweir.format", formatVersion))
	for row, err := range rows {
		if err != nil {
			return err
		}
		if _, err := out.Write([]Row{*row}); err != nil {
			return err
		}
	}
	return out.Close()
}

func (a *Archive) check(ctx context.Context, name string, want []byte) error {
	stored, err := a.shelf.get(ctx, name)
	if err != nil {
		return err
	}
	defer stored.Close()
	read := sha256.New()
	if _, err := io.Copy(read, stored); err != nil {
		return err
	}
	if !bytes.Equal(read.Sum(nil), want) {
		return errors.New("it differs from what was written")
	}
	return nil
}
