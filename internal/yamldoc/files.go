package yamldoc

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Files returns path itself, or if it is a folder the YAML and JSON files in
// and below it. It leaves out test files, and names that begin with a dot,
// under which Kubernetes keeps a second copy of a ConfigMap.
func Files(path string) ([]string, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	if !info.IsDir() {
		return []string{path}, nil
	}
	return walk(path, []fs.FileInfo{info})
}

// walk follows links, as a ConfigMap is made of them, but not back into a parent.
func walk(dir string, parents []fs.FileInfo) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var files []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		info, err := os.Stat(path)
		switch {
		case err != nil || !info.IsDir():
			if isPolicyName(entry.Name()) {
				files = append(files, path)
			}
		case !slices.ContainsFunc(parents, func(p fs.FileInfo) bool { return os.SameFile(p, info) }):
			below, err := walk(path, append(parents, info))
			if err != nil {
				return nil, err
			}
			files = append(files, below...)
		}
	}
	return files, nil
}

func isPolicyName(name string) bool {
	name = strings.ToLower(name)
	ext := filepath.Ext(name)
	return (ext == ".yaml" || ext == ".yml" || ext == ".json") && !strings.HasSuffix(name, ".test"+ext)
}

// ReadFile reads a file, but no more of it than shows that it is above [MaxSize].
// Its errors leave it to the caller to name the file.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, MaxSize+1))
	return data, withoutPath(err)
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
