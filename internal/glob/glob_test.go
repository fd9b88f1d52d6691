package glob_test

import (
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/internal/glob"
)

func TestMatchAgreesWithARegexp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pattern := rapid.StringMatching(`[a/*]{0,6}`).Draw(t, "pattern")
		re := regexp.MustCompile("^" + strings.ReplaceAll(pattern, "*", ".*") + "$")
		for _, text := range rapid.SliceOfN(rapid.StringMatching(`[a/]{0,6}`), 20, 20).Draw(t, "texts") {
			if want := re.MatchString(text); glob.Match(pattern, text) != want || glob.New(pattern).Match(text) != want {
				t.Fatalf("%q on %q is not %v", pattern, text, want)
			}
		}
	})
}
