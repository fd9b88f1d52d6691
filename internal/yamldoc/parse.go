package yamldoc

import (
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// MaxSize bounds a file, both as written and with its aliases expanded.
const MaxSize = 16 << 20

// Document is one YAML document of a file.
type Document struct {
	Root *Node
	// Source is its text, as UTF-8 with LF line ends.
	Source string
}

// Parse returns the documents of a file, less the empty ones.
func (r *Reader) Parse(data []byte) []Document {
	if len(data) > MaxSize {
		r.Errorf(nil, "the file is larger than 16 MiB")
		return nil
	}
	text, ok := r.decode(data)
	if !ok {
		return nil
	}
	var (
		docs   []Document
		starts []int
	)
	v := resolver{Reader: r, anchors: map[*yaml.Node]*Node{}, room: MaxSize, bangs: loneBangs(text)}
	for decoder := yaml.NewDecoder(strings.NewReader(jsonAsYAML(text))); ; {
		var y yaml.Node
		if err := decoder.Decode(&y); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			r.syntaxError(err, text)
			break
		}
		root := v.node(y.Content[0])
		if v.failed {
			break
		}
		if v.room -= root.size; root.Kind != Null {
			docs, starts = append(docs, Document{Root: root}), append(starts, y.Line)
		}
	}
	divide(text, docs, starts)
	return docs
}

// loneBangs returns the line and column of each ! that stands before a space.
// The parser drops one that begins a value, and leaves no other trace of it.
func loneBangs(text string) map[[2]int]bool {
	places := map[[2]int]bool{}
	if !strings.Contains(text, "! ") {
		return places
	}
	line, column := 1, 1
	for i, c := range text {
		if strings.HasPrefix(text[i:], "! ") {
			places[[2]int{line, column}] = true
		}
		if column++; c == '\n' {
			line, column = line+1, 1
		}
	}
	return places
}

// divide gives each document the lines from its start to the next one's.
func divide(text string, docs []Document, starts []int) {
	line := 1
	for i := range docs {
		end := len(text)
		if i+1 < len(docs) {
			for end = 0; line < starts[i+1]; line++ {
				end += strings.IndexByte(text[end:], '\n') + 1
			}
		}
		docs[i].Source, text = text[:end], text[end:]
	}
}

var (
	syntaxLine    = regexp.MustCompile(`^line (\d+): `)
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
)

// syntaxError places a parser's error, which has at most a line, and names the usual causes.
func (r *Reader) syntaxError(err error, text string) {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	at := &Node{Line: 1, Column: 1}
	if m := syntaxLine.FindStringSubmatch(message); m != nil {
		at.Line, _ = strconv.Atoi(m[1])
		message = message[len(m[0]):]
	}
	if m := unknownAnchor.FindStringSubmatch(message); m != nil {
		at = position(text, max(0, strings.Index(text, "*"+m[1])))
	}
	lines := strings.Split(text, "\n")
	line := min(max(at.Line, 1), len(lines)) - 1
	// The parser often notices a fault a line or two late, or names the line before it.
	near := "\n" + strings.Join(lines[max(0, line-2):min(line+2, len(lines))], "\n")
	r.Errorf(at, "not valid YAML: %s%s", message, likelyCause(message, near))
}

func likelyCause(message, near string) string {
	switch {
	case strings.Contains(near, "\n```"):
		return " (leave out the ``` lines)"
	case strings.Contains(near, "\u00a0"):
		return " (there is a no-break space here or just above: replace it with a space)"
	case strings.Contains(near, "\n\t"):
		return " (indent with spaces, not tabs)"
	case strings.Contains(near, "\n//") || strings.Contains(near, " // "):
		return " (a comment begins with #)"
	case strings.Contains(near, ": !"):
		return " (put a value that begins with ! in quotes)"
	case strings.Contains(near, "*") && (strings.Contains(message, "anchor") || strings.Contains(message, "alphabetic")):
		return " (put a value that begins with * in quotes)"
	case strings.Contains(near, " ? "):
		return " (put an expression with ? and : in quotes)"
	}
	return ""
}
