package db

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"unicode/utf8"
)

const maxIndexedText = 256

// Storable returns text that fits an indexed column. Text that is too long, or
// has bytes that PostgreSQL refuses, keeps its start and gains a hash of the whole.
func Storable(text string) string {
	if len(text) <= maxIndexedText && utf8.ValidString(text) && !strings.ContainsRune(text, 0) {
		return text
	}
	start := strings.ReplaceAll(strings.ToValidUTF8(text[:min(len(text), maxIndexedText/2)], "?"), "\x00", "?")
	return fmt.Sprintf("%s#%.16x", start, sha256.Sum256([]byte(text)))
}
