package client

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gofrs/flock"
)

// A spool is a folder of numbered files, a batch each. After spoolHeader, each
// line is the CRC-32 of an event in eight hex digits, a space, and the event.
// Events are signed as they leave, so a backlog outlives a change of key.
const (
	spoolMagic  = "quotaweir-spool "
	spoolHeader = spoolMagic + "1\n"
	spoolSuffix = ".spool"
	batchSize   = 200
)

// ErrSpoolFull is returned for an event that [ReporterOptions.MaxSpoolBytes] has no room for.
var ErrSpoolFull = errors.New("the spool is full")

var errReporterClosed = errors.New("the reporter is closed")

type spool struct {
	dir      string
	maxBytes int64
	maxAge   time.Duration
	lock     *flock.Flock
	// ready is signalled when a file is sealed.
	ready chan struct{}

	mu     sync.Mutex
	sealed []spoolFile // oldest first
	open   *openBatch
	last   uint64
	bytes  int64
	closed bool
}

type spoolFile struct {
	path  string
	bytes int64
}

type openBatch struct {
	file   *os.File
	bytes  int64
	events int
	timer  *time.Timer
}

func openSpool(dir string, maxBytes int64, maxAge time.Duration) (*spool, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &spool{dir: dir, maxBytes: maxBytes, maxAge: maxAge, lock: flock.New(filepath.Join(dir, "lock")), ready: make(chan struct{}, 1)}
	if locked, err := s.lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("another reporter is using %s", dir)
	}
	if err := s.load(); err != nil {
		return nil, errors.Join(err, s.lock.Unlock())
	}
	return s, nil
}

// load takes over the files of an earlier run.
func (s *spool) load() error {
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		stem, ours := strings.CutSuffix(entry.Name(), spoolSuffix)
		number, err := strconv.ParseUint(stem, 10, 64)
		if !ours || err != nil {
			continue
		}
		path := filepath.Join(s.dir, entry.Name())
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		if len(data) >= len(spoolHeader) && bytes.HasPrefix(data, []byte(spoolMagic)) && !bytes.HasPrefix(data, []byte(spoolHeader)) {
			return fmt.Errorf("%s was written by a newer version", path)
		}
		s.sealed = append(s.sealed, spoolFile{path, int64(len(data))})
		s.last, s.bytes = max(s.last, number), s.bytes+int64(len(data))
	}
	return nil
}

// add writes an event through to the operating system, so it outlives this process.
func (s *spool) add(event []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errReporterClosed
	}
	var text []byte
	if s.open == nil {
		text = []byte(spoolHeader)
	}
	text = fmt.Appendf(text, "%08x %s\n", crc32.ChecksumIEEE(event), event)
	if s.bytes+int64(len(text)) > s.maxBytes {
		return fmt.Errorf("%w: it holds at most %d bytes", ErrSpoolFull, s.maxBytes)
	}
	if s.open == nil {
		if err := s.begin(); err != nil {
			return err
		}
	}
	n, err := s.open.file.Write(text)
	s.open.bytes += int64(n)
	s.bytes += int64(n)
	// Nothing may follow a torn line, which would take the next one with it.
	if s.open.events++; s.open.events == batchSize || err != nil {
		s.sealLocked()
	}
	return err
}

func (s *spool) begin() error {
	s.last++
	file, err := os.OpenFile(filepath.Join(s.dir, fmt.Sprintf("%020d%s", s.last, spoolSuffix)), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	batch := &openBatch{file: file}
	batch.timer = time.AfterFunc(s.maxAge, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.open == batch {
			s.sealLocked()
		}
	})
	s.open = batch
	return nil
}

// seal ends the open batch, and returns the newest file's path, or "" if the spool is empty.
func (s *spool) seal() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sealLocked()
	if len(s.sealed) == 0 {
		return ""
	}
	return s.sealed[len(s.sealed)-1].path
}

func (s *spool) sealLocked() {
	if s.open == nil {
		return
	}
	s.open.timer.Stop()
	// Syncing guards against a power cut. If it fails, the best remedy is to send the batch.
	_, _ = s.open.file.Sync(), s.open.file.Close()
	if dir, err := os.Open(s.dir); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	s.sealed = append(s.sealed, spoolFile{s.open.file.Name(), s.open.bytes})
	s.open = nil
	select {
	case s.ready <- struct{}{}:
	default:
	}
}

// oldest returns the path of the next batch to send, or "".
func (s *spool) oldest() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.sealed) == 0 {
		return ""
	}
	return s.sealed[0].path
}

// dropOldest forgets the batch that oldest named.
func (s *spool) dropOldest() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := os.Remove(s.sealed[0].path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.bytes -= s.sealed[0].bytes
	s.sealed = s.sealed[1:]
	return nil
}

// refuseMore makes add fail from now on.
func (s *spool) refuseMore() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.sealLocked()
}

// readBatch returns a file's sound events, and how many lines were damaged.
func readBatch(path string) (events [][]byte, damaged int, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, 1, nil
	}
	for line := range bytes.Lines(bytes.TrimPrefix(data, []byte(spoolHeader))) {
		sum, event, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(" "))
		if len(event) == 0 || string(sum) != fmt.Sprintf("%08x", crc32.ChecksumIEEE(event)) {
			damaged++
			continue
		}
		events = append(events, event)
	}
	return events, damaged, err
}
