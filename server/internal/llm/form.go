package llm

import (
	"errors"
	"fmt"
	"mime"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	maxParts       = 1024
	maxPartHeaders = 8 << 10
)

// form is a multipart body.
type form struct {
	text string
	// fields is a JSON object of the parts that are not files. A file's name has the value [].
	fields string
	files  []string
	model  span
}

func badForm(cause string) error { return fmt.Errorf("the multipart request body %s", cause) }

// readForm accepts only the one way of writing a form on which all parsers agree.
// mime/multipart is more lenient, and does not say where a part lies.
func readForm(contentType, text string) (*form, error) {
	media, parameters, err := mime.ParseMediaType(contentType)
	oneBoundary := parameters["boundary"] != "" && strings.Count(strings.ToLower(contentType), "boundary=") == 1
	if err != nil || media != "multipart/form-data" || !oneBoundary {
		return nil, badForm("needs the type multipart/form-data, with one boundary")
	}
	delimiter := "--" + parameters["boundary"]
	pieces := strings.SplitN(text, delimiter, maxParts+3)
	last := len(pieces) - 1
	if last < 2 || strings.TrimSpace(pieces[0]) != "" || strings.TrimRight(pieces[last], "\r\n") != "--" {
		return nil, badForm("is cut off, has text outside its parts, or has more than 1,024 of them")
	}
	f, fields, end := &form{text: text}, []byte{'{'}, len(pieces[0])
	for _, piece := range pieces[1:last] {
		end += len(delimiter) + len(piece)
		name, value, isFile, err := readPart(piece)
		if err != nil {
			return nil, err
		}
		if len(fields) > 1 {
			fields = append(fields, ',')
		}
		if fields = append(gjson.AppendJSONString(fields, name), ':'); isFile {
			fields, f.files = append(fields, "[]"...), append(f.files, value)
			continue
		}
		if fields = gjson.AppendJSONString(fields, value); name == "model" {
			f.model = span{end - len("\r\n") - len(value), end - len("\r\n")}
		}
	}
	f.fields = string(append(fields, '}'))
	return f, nil
}

var plainEncodings = []string{"binary", "8bit", "7bit"}

// readPart takes what lies between two delimiters.
func readPart(piece string) (name, value string, isFile bool, err error) {
	headers, value, hasHeaders := strings.Cut(piece, "\r\n\r\n")
	headers, begins := strings.CutPrefix(headers, "\r\n")
	value, ends := strings.CutSuffix(value, "\r\n")
	if !hasHeaders || !begins || !ends || len(headers) > maxPartHeaders {
		return "", "", false, badForm("has a part that is malformed: its lines must end in CRLF")
	}
	var dispositions []string
	for line := range strings.SplitSeq(headers, "\r\n") {
		header, text, _ := strings.Cut(line, ":")
		switch header = strings.ToLower(header); {
		case strings.ContainsAny(line, "\r\n"), header != strings.TrimSpace(header):
			return "", "", false, badForm("has a part whose headers are malformed")
		case header == "content-disposition":
			dispositions = append(dispositions, text)
		case header == "content-transfer-encoding" && !slices.Contains(plainEncodings, strings.ToLower(strings.TrimSpace(text))):
			return "", "", false, badForm("has a part with a content-transfer-encoding")
		}
	}
	name, isFile, err = readDisposition(dispositions)
	return name, value, isFile, err
}

var errPartName = errors.New("the multipart request body has a part without one plain name")

func readDisposition(headers []string) (name string, isFile bool, err error) {
	if len(headers) != 1 {
		return "", false, errPartName
	}
	kind, parameters, err := mime.ParseMediaType(headers[0])
	lower := strings.ReplaceAll(strings.ToLower(headers[0]), "filename", "")
	encoded := strings.Contains(lower, "name*") || strings.ContainsAny(parameters["name"], `\%=`)
	if err != nil || kind != "form-data" || encoded || strings.Count(lower, "name=") != 1 {
		return "", false, errPartName
	}
	_, isFile = parameters["filename"]
	return strings.TrimSuffix(strings.TrimSpace(parameters["name"]), "[]"), isFile, nil
}

func (r *Request) files() []string {
	if r.form == nil {
		return nil
	}
	return r.form.files
}
