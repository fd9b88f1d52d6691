package pricing

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// matcher judges a name in lower case.
type matcher func(name string) bool

// rule is how the feed says which names something has.
type rule struct {
	Equals     *string `json:"equals"`
	StartsWith *string `json:"starts_with"`
	EndsWith   *string `json:"ends_with"`
	Contains   *string `json:"contains"`
	Regex      *string `json:"regex"`
	Or         []rule  `json:"or"`
	And        []rule  `json:"and"`
}

// alternatives returns rules of which one must match.
func (r *rule) alternatives() (all []*rule) {
	if r.Or == nil {
		return []*rule{r}
	}
	for i := range r.Or {
		all = append(all, r.Or[i].alternatives()...)
	}
	return all
}

// compileOptional gives nil for a rule that is absent.
func (r *rule) compileOptional() (m matcher, err error) {
	if r != nil {
		m, err = r.compile()
	}
	return m, err
}

func (r *rule) compile() (matcher, error) {
	by := func(test func(name, text string) bool, text string) (matcher, error) {
		text = strings.ToLower(text)
		return func(name string) bool { return test(name, text) }, nil
	}
	switch {
	case r.Equals != nil:
		return by(func(name, text string) bool { return name == text }, *r.Equals)
	case r.StartsWith != nil:
		return by(strings.HasPrefix, *r.StartsWith)
	case r.EndsWith != nil:
		return by(strings.HasSuffix, *r.EndsWith)
	case r.Contains != nil:
		return by(strings.Contains, *r.Contains)
	case r.Regex != nil:
		return compileRegex(*r.Regex)
	case r.Or != nil:
		return compileList(r.Or, true)
	case r.And != nil:
		return compileList(r.And, false)
	}
	return nil, errors.New("a match needs one of equals, starts_with, ends_with, contains, regex, or, and")
}

// compileList returns a matcher that gives decisive as soon as one of the rules does.
func compileList(rules []rule, decisive bool) (_ matcher, err error) {
	parts := make([]matcher, len(rules))
	for i := range rules {
		if parts[i], err = rules[i].compile(); err != nil {
			return nil, err
		}
	}
	return func(name string) bool {
		return slices.ContainsFunc(parts, func(m matcher) bool { return m(name) == decisive }) == decisive
	}, nil
}

// compileRegex adds to Go's syntax the one look-ahead that the feed uses: ^(?!this)that.
func compileRegex(text string) (matcher, error) {
	rest, negated := strings.CutPrefix(text, "^(?!")
	for end, c := range rest {
		if !negated || c != ')' {
			continue
		}
		// The group ends at the first bracket before which all others are closed.
		if excluded, err := regexp.Compile("^(?:" + rest[:end] + ")"); err == nil {
			wanted, err := compileRegex("^" + rest[end+1:])
			return func(name string) bool { return wanted(name) && !excluded.MatchString(name) }, err
		}
	}
	re, err := regexp.Compile(text)
	if err != nil {
		return nil, fmt.Errorf("the regex %.80q is not supported: %w", text, err)
	}
	prefix, _ := re.LiteralPrefix()
	return func(name string) bool { return strings.Contains(name, prefix) && re.MatchString(name) }, nil
}
