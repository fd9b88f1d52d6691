package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/internal/textfile"
)

// secret is a pair of flags: --<flag> with the value, or --<flag>-file with its path.
type secret struct{ flag, value, file string }

// read returns the secret, or "" if neither flag is set.
func (s secret) read() (string, error) {
	switch {
	case s.file == "":
		return strings.TrimSpace(s.value), nil
	case s.value != "":
		return "", fmt.Errorf("--%s and --%[1]s-file are both set: use one", s.flag)
	}
	value, _, err := load(parseSecret, s.file)
	if err != nil {
		return "", fmt.Errorf("--%s-file: %w", s.flag, err)
	}
	return value, nil
}

// watch returns a function that gives the secret as its file has it now, or nil if neither flag is set.
func (s secret) watch(ctx context.Context, log *slog.Logger) (func() string, error) {
	value, err := s.read()
	switch {
	case err != nil || value == "":
		return nil, err
	case s.file == "":
		return func() string { return value }, nil
	}
	return reread(ctx, log, "--"+s.flag+"-file", parseSecret, s.file)
}

func parseSecret(files [][]byte) (string, error) {
	value := strings.TrimSpace(string(files[0]))
	switch {
	case value == "":
		return "", errors.New("the file is empty")
	case strings.ContainsAny(value, "\r\n"):
		return "", errors.New("the file has more than one line")
	}
	return value, nil
}

const rereadEvery = 500 * time.Millisecond

// reread parses files now, and again whenever their content changes until ctx
// ends. A change that cannot be read or parsed is logged, and the last good
// value stays: a half-written file neither opens a port nor locks everyone out.
// Reading the files, where watching them would miss some, covers every way to
// replace one: a rename, a rewrite, or Kubernetes's swap of a link.
func reread[T any](ctx context.Context, log *slog.Logger, what string, parse func([][]byte) (T, error), paths ...string) (func() T, error) {
	first, seen, err := load(parse, paths...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", what, err)
	}
	var current atomic.Pointer[T]
	current.Store(&first)
	look := func() {
		if files, _ := readFiles(paths); slices.EqualFunc(files, seen, bytes.Equal) {
			return
		}
		var value T
		if value, seen, err = load(parse, paths...); err != nil {
			log.Error("cannot use a changed file: the last good one stays in force", "flag", what, "error", err)
			return
		}
		current.Store(&value)
		log.Info("reread a changed file", "flag", what)
	}
	go func() {
		for tick := time.Tick(rereadEvery); ; look() {
			select {
			case <-tick:
			case <-ctx.Done():
				return
			}
		}
	}()
	return func() T { return *current.Load() }, nil
}

// load also returns the content that it parsed, or nil if a file is unreadable.
func load[T any](parse func([][]byte) (T, error), paths ...string) (value T, files [][]byte, err error) {
	if files, err = readFiles(paths); err == nil {
		value, err = parse(files)
	}
	return value, files, err
}

func readFiles(paths []string) ([][]byte, error) {
	files := make([][]byte, len(paths))
	for i, path := range paths {
		var err error
		if files[i], err = textfile.Read(path); err != nil {
			return nil, err
		}
	}
	return files, nil
}
