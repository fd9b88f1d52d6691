package reload

import (
	"io/fs"
	"maps"
	"os"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

// snapshot is the state of some files, by path. It holds nil for one that is not there.
type snapshot map[string]fs.FileInfo

// look follows links, so a ConfigMap swap shows as another file at the same path.
func look(paths []string) snapshot {
	s := snapshot{}
	for _, path := range paths {
		files, err := yamldoc.Files(path)
		if err != nil || len(files) == 0 {
			s[path] = nil
		}
		for _, file := range files {
			s[file], _ = os.Stat(file)
		}
	}
	return s
}

func (s snapshot) equal(other snapshot) bool {
	return maps.EqualFunc(s, other, func(a, b fs.FileInfo) bool {
		if a == nil || b == nil {
			return a == nil && b == nil
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
	})
}
