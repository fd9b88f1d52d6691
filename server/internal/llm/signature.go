package llm

import (
	"slices"
	"strings"
)

// signedHeaders returns the headers that an AWS signature covers, or nil if there is none.
// Such a signature also covers the path, the query and the body.
func (c *Call) signedHeaders() []string {
	if authorization := strings.ToLower(c.Header("authorization")); strings.HasPrefix(authorization, "aws4-") {
		_, list, _ := strings.Cut(authorization, "signedheaders=")
		list, _, _ = strings.Cut(list, ",")
		return strings.Split(strings.TrimSpace(list), ";")
	}
	for name, value := range c.parameters {
		if name == "x-amz-signedheaders" {
			return strings.Split(strings.ToLower(value), ";")
		}
	}
	return nil
}

// Signs reports whether a change to a header would break the request's signature.
func (c *Call) Signs(header string) bool { return slices.Contains(c.signedHeaders(), header) }
