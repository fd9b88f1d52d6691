// Package textfile reads secrets, keys and certificates as editors and shells
// save them: Notepad may add a byte-order mark, and PowerShell's > writes UTF-16.
package textfile

import (
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read returns a file's content as [Decode] gives it.
func Read(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return Decode(data), nil
}

// Decode returns data that starts with a byte-order mark as UTF-8 with none, and other data as it is.
func Decode(data []byte) []byte {
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), data)
	if err != nil {
		return data
	}
	return text
}
