package extract

import (
	"encoding/json"
	"strconv"
	"strings"
)

// Claim returns a token's claim as text, a list joined with commas, or "".
// A name with dots is first taken whole, as it may be a URL, and then as a path.
func Claim(claims map[string]any, name string) string {
	if value, ok := claims[name]; ok {
		return claimText(value)
	}
	for i := range len(name) {
		if name[i] != '.' {
			continue
		}
		if inner, ok := claims[name[:i]].(map[string]any); ok {
			return Claim(inner, name[i+1:])
		}
	}
	return ""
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
