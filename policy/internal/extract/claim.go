package extract

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"
)

// Claim returns a token's claim as text, a list joined with commas, or "".
// A name with dots is first taken whole, as it may be a URL, and then as a path.
func Claim(claims map[string]any, name string) string { return claimText(findClaim(claims, name)) }

// ClaimAmong reports whether a claim, or any item of one that is a list, is among some texts.
func ClaimAmong(claims map[string]any, name string, texts map[string]bool) bool {
	among := func(value any) bool {
		number, isNumber := value.(json.Number)
		return texts[claimText(value)] || (isNumber && texts[Whole(number.String())])
	}
	value := findClaim(claims, name)
	if list, ok := value.([]any); ok {
		return slices.ContainsFunc(list, among)
	}
	return among(value)
}

// Whole turns "12.0", as some programs write an id, into "12". It leaves any other text.
func Whole(text string) string {
	whole, fraction, _ := strings.Cut(text, ".")
	if whole != "" && strings.Trim(whole, "0123456789") == "" && strings.Trim(fraction, "0") == "" {
		return whole
	}
	return text
}

func findClaim(claims map[string]any, name string) any {
	if value, ok := claims[name]; ok {
		return value
	}
	for i := range len(name) {
		if name[i] != '.' {
			continue
		}
		if inner, ok := claims[name[:i]].(map[string]any); ok {
			return findClaim(inner, name[i+1:])
		}
	}
	return nil
}

func claimText(value any) string {
	switch v := value.(type) {
	case string:
		return v
	case json.Number:
		return v.String()
	case float64:
		return strconv.FormatFloat(v, 'f', -1, 64)
	case int:
		return strconv.Itoa(v)
	case int64:
		return strconv.FormatInt(v, 10)
	case bool:
		return strconv.FormatBool(v)
	case []any:
		items := make([]string, len(v))
		for i, item := range v {
			items[i] = claimText(item)
		}
		return strings.Join(items, ",")
	}
	return ""
}
