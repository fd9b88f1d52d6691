package yamldoc

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest returns the candidate that word is likely a slip for, or "".
func Nearest(word string, candidates []string) string {
	word = strings.ToLower(word)
	// Short words are all near each other.
	best, least := "", min(len(word)/3, 2)+1
	for _, c := range candidates {
		if max(len(c)-len(word), len(word)-len(c)) > 2 {
			continue
		}
		distance := levenshtein.ComputeDistance(word, strings.ToLower(c))
		if distance == 2 && sameLetters(word, c) {
			distance = 1
		}
		if distance < least {
			best, least = c, distance
		}
	}
	return best
}

func sameLetters(a, b string) bool {
	return slices.Equal(slices.Sorted(slices.Values([]byte(a))), slices.Sorted(slices.Values([]byte(b))))
}

// Hint ends a message about a wrong word with the likely one, or else all of them.
func Hint(word string, candidates []string) string {
	if likely := Nearest(word, candidates); likely != "" {
		return fmt.Sprintf("; did you mean %q?", likely)
	}
	if len(candidates) == 0 {
		return ""
	}
	return "; expected one of " + strings.Join(candidates, ", ")
}
