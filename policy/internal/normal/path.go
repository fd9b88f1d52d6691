// Package normal gives each path, address, host and number one spelling, so
// that a client gains nothing by choosing another. Each function is idempotent,
// and allocates nothing for a value that is normal already.
package normal

import (
	"path"
	"strings"
)

// PathAsSent returns the path of a request target: no scheme, host, query or fragment.
func PathAsSent(target string) string {
	for i := range len(target) {
		if target[i] == '?' || target[i] == '#' {
			target = target[:i]
			break
		}
	}
	if target == "" || target[0] == '/' {
		return target
	}
	if scheme, rest, ok := strings.Cut(target, "://"); ok && !strings.Contains(scheme, "/") {
		if i := strings.IndexByte(rest, '/'); i >= 0 {
			return rest[i:]
		}
		return "/"
	}
	return target
}

// Path returns the path of a target as the most lenient server would read it:
// escapes decoded, \ as /, no ;parameters, and no empty, . or .. segments.
//
// Servers differ on which segment a .. removes when it follows an empty one or
// an escaped slash, or lies past a #. For such a path no one answer is safe, and sure is false.
func Path(target string) (normal string, sure bool) {
	sent := PathAsSent(target)
	if whole, _, _ := strings.Cut(target, "?"); len(whole) > len(sent) {
		if _, fragment, ok := strings.Cut(whole, "#"); ok && strings.Contains(unescape(fragment), "..") {
			normal, _ = Path(sent)
			return normal, false
		}
	}
	if plain(sent) {
		return sent, true
	}
	normal = lenient(sent)
	if !strings.Contains(sent, "..") && !strings.Contains(sent, "%") {
		return normal, true
	}
	dotted := escapedDots.Replace(sent)
	for _, reading := range []string{path.Clean(sent), path.Clean(dotted), removeDots(sent), removeDots(dotted)} {
		if reading != sent && lenient(reading) != normal {
			return normal, false
		}
	}
	return normal, true
}

var (
	escapedDots = strings.NewReplacer("%2e", ".", "%2E", ".")
	// ? and # stay escaped, or a second pass would take them for the path's end.
	separators = strings.NewReplacer(`\`, "/", "?", "%3F", "#", "%23")
)

func plain(p string) bool {
	for i := range len(p) {
		switch p[i] {
		case '%', '\\', ';':
			return false
		case '/', '.':
			if i > 0 && p[i-1] == '/' || i == 0 && p[i] == '.' {
				return false
			}
		}
	}
	return len(p) < 2 || p[len(p)-1] != '/'
}

func lenient(p string) string {
	segments := strings.Split(separators.Replace(strings.ToValidUTF8(unescape(p), "\ufffd")), "/")
	for i, s := range segments {
		segments[i], _, _ = strings.Cut(s, ";")
	}
	return path.Clean(strings.Join(segments, "/"))
}

// removeDots follows RFC 3986, for which an empty segment is a segment.
func removeDots(p string) string {
	if !strings.HasPrefix(p, "/") {
		return p
	}
	var kept []string
	for s := range strings.SplitSeq(p[1:], "/") {
		switch s {
		case ".":
		case "..":
			kept = kept[:max(0, len(kept)-1)]
		default:
			kept = append(kept, s)
		}
	}
	return "/" + strings.Join(kept, "/")
}

// unescape decodes escapes however deeply they are nested, in one pass.
func unescape(s string) string {
	out := make([]byte, 0, len(s))
	for i := range len(s) {
		out = append(out, s[i])
		for n := len(out); n >= 3 && out[n-3] == '%'; n = len(out) {
			c, ok := Unhex(out[n-2], out[n-1])
			if !ok {
				break
			}
			out = append(out[:n-3], c)
		}
	}
	return string(out)
}

// Unhex decodes the two digits of a percent-escape.
func Unhex(high, low byte) (c byte, ok bool) {
	for _, digit := range [...]byte{high, low} {
		switch lower := digit | 0x20; {
		case '0' <= digit && digit <= '9':
			c = c<<4 | (digit - '0')
		case 'a' <= lower && lower <= 'f':
			c = c<<4 | (lower - 'a' + 10)
		default:
			return 0, false
		}
	}
	return c, true
}
