package llm

import (
	"slices"
	"strings"
)

// signedHeaders returns the headers that an AWS signature covers, or nil if there is none.
// Such a signature also covers the path, the query and the body.
func (c *Call) signedHeaders() []string {
	signed := c.claimedHeaders()
	// Anyone can write a signature, and an upstream that goes by a key never checks it. Bedrock's own API reads no such key.
	if signed != nil && c.dialect.vendor != "aws" && c.hasKey() {
		return nil
	}
	return signed
}

func (c *Call) claimedHeaders() []string {
	if authorization := strings.ToLower(c.Header("authorization")); authorization != "" {
		if !strings.HasPrefix(authorization, "aws4-") {
			return nil // AWS takes only one way to authenticate, so a signature in the query is not in use
		}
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

// keyNames are the headers and query parameters in which providers and gateways take an API key.
var keyNames = []string{
	"x-api-key", "api-key", "x-goog-api-key", "x-litellm-api-key", "ocp-apim-subscription-key", "subscription-key", "key", "access_token",
}

func (c *Call) hasKey() bool {
	for name := range c.parameters {
		if slices.Contains(keyNames, strings.TrimPrefix(name, "$")) {
			return true
		}
	}
	return slices.ContainsFunc(keyNames, func(name string) bool { return c.Header(name) != "" })
}

// Signs reports whether a change to a header would break the request's signature.
func (c *Call) Signs(header string) bool { return slices.Contains(c.signedHeaders(), header) }
