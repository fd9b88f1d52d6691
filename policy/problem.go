package policy

import (
	"fmt"
	"strings"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

// Problem is an error or a warning in a policy file. Line and Column count from
// 1, and are 0 if it concerns the whole file.
type Problem struct {
	File         string
	Line, Column int
	Message      string
}

// String returns "file:line:column: message".
func (p Problem) String() string { return yamldoc.Problem(p).String() }

// Problems are sorted by position.
type Problems []Problem //nolint:errname // Warnings have this type too.

// Error returns a line for each problem.
func (ps Problems) Error() string {
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}

func problems(list []yamldoc.Problem) (ps Problems) {
	for _, p := range list {
		ps = append(ps, Problem(p))
	}
	return ps
}

// Invalid is a request that the policy cannot price or key, and so denies.
type Invalid struct { //nolint:errname // Named for the reason invalid_request.
	// Limit names the limit that it concerns, if there is one.
	Limit string
	// Message never holds the value of a private attribute, a token or an access key.
	Message string
}

// Error returns the message.
func (e *Invalid) Error() string { return e.Message }

func invalidf(limit, format string, args ...any) error {
	return &Invalid{Limit: limit, Message: fmt.Sprintf(format, args...)}
}
