package rpc

import (
	"encoding/csv"
	"strings"
	"unicode"
)

// CSV formats a table whose first row is the header. Pass users' text through [Cell].
func CSV(rows [][]string) string {
	var text strings.Builder
	_ = csv.NewWriter(&text).WriteAll(rows) // a Builder never fails
	return text.String()
}

// Cell keeps text from being taken for a formula by a spreadsheet. Some split
// cells at a semicolon or a tab, so what follows one is guarded too.
func Cell(text string) string {
	var cell strings.Builder
	start := true
	for _, r := range text {
		if start && strings.ContainsRune("=+-@＝＋－＠", r) {
			cell.WriteByte('\'')
		}
		cell.WriteRune(r)
		start = strings.ContainsRune(";\t\r\n", r) || start && (unicode.IsSpace(r) || r == '"')
	}
	return cell.String()
}
