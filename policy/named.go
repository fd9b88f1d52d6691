package policy

import (
	"crypto/sha256"
	"path/filepath"
	"slices"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

// namedFile is a file that a policy names, such as its keys. It is listed in
// [Set.Files], reloads with the policy, and is not read as one if it lies in the policy's folder.
type namedFile struct {
	path   string
	digest [sha256.Size]byte
}

// SameSource reports whether two domains were compiled from the same text, and the same content of each file that it names.
func (d *Domain) SameSource(other *Domain) bool {
	sameContent := func(a, b namedFile) bool { return a.digest == b.digest }
	return d.Source == other.Source && slices.EqualFunc(d.files, other.files, sameContent)
}

// readNamed hands use the file that at names, relative to the policy. An error of either is recorded at the name.
func (c *compiler) readNamed(at *node, use func(path string, data []byte) error) {
	path := c.Text(at)
	if path == "" {
		return
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(c.File), path)
	}
	data, err := yamldoc.ReadFile(path)
	c.domain.files = append(c.domain.files, namedFile{path, sha256.Sum256(data)})
	if err == nil {
		err = use(path, data)
	}
	if err != nil {
		c.Errorf(at, "%s: %s: %v", at.Name, path, err)
	}
}

// inlineOrNamed compiles a value that is written in place, or each document of
// the file that it names. Problems in that file are reported at their own lines.
func (c *compiler) inlineOrNamed(n *node, compile func(*node)) {
	if n == nil || n.Kind != yamldoc.Scalar {
		compile(n)
		return
	}
	c.readNamed(n, func(path string, data []byte) error {
		defer func(policyFile string) { c.File = policyFile }(c.File)
		if c.File = path; len(data) == 0 {
			c.Warnf(nil, "the file is empty, as after a failed download: write {} if that is meant")
		}
		for _, doc := range c.Parse(data) {
			compile(doc.Root)
		}
		return nil
	})
}
