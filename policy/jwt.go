package policy

import (
	"net/url"
	"strings"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy/internal/extract"
)

var jwtKeys = []string{"keys", "jwks_url", "issuer", "audience", "require_exp", "invalid", "revoked"}

// Revokes reports whether jwt.revoked lists a value of one of a token's claims.
func (d *Domain) Revokes(claims map[string]any) bool {
	for name, values := range d.revoked {
		if extract.ClaimAmong(claims, name, values) {
			return true
		}
	}
	return false
}

func (c *compiler) jwt(n *node) *JWT {
	if n == nil {
		return nil
	}
	f := c.Fields(n, jwtKeys...)
	j := &JWT{
		JWKSURL: c.Text(f["jwks_url"]), Issuer: c.Text(f["issuer"]), Audience: c.Text(f["audience"]),
		RequireExp: c.Bool(f["require_exp"]), DenyInvalid: c.Choice(f["invalid"], "anonymous", "deny") == 1,
	}
	if (f["keys"] == nil) == (f["jwks_url"] == nil) {
		c.Errorf(n, "jwt needs either keys or jwks_url")
	}
	if j.JWKSURL != "" {
		if u, err := url.Parse(j.JWKSURL); err != nil || u.Host == "" || (u.Scheme != "https" && u.Scheme != "http") {
			c.Errorf(f["jwks_url"], "jwks_url must begin with https:// or http:// and a host")
		} else if f["audience"] == nil {
			c.Warnf(f["jwks_url"], "with no audience, a token that this issuer made for another application passes: set audience")
		}
	}
	j.Keys = c.readKeys(f["keys"])
	c.domain.revoked = map[string]map[string]bool{}
	c.inlineOrNamed(f["revoked"], c.revoke)
	return j
}

func (c *compiler) readKeys(at *node) (content []byte) {
	if at != nil && strings.Contains(at.Text, "-----BEGIN") {
		c.Errorf(at, "keys is the name of a file, not the key itself")
		return nil
	}
	c.readNamed(at, func(path string, data []byte) error {
		keys, err := jwtkeys.Parse(data)
		if content = data; err == nil && len(keys) == 0 {
			c.Warnf(at, "keys: %s has no key, so no token is valid", path)
		}
		return err
	})
	return content
}

// revoke takes repeats and empty lists, as such a list is often appended to or made by a program.
func (c *compiler) revoke(n *node) {
	for _, p := range c.Pairs(n) {
		claim := c.Text(p.Key)
		if p.Value.Kind == yamldoc.Null {
			continue
		}
		if c.domain.revoked[claim] == nil {
			c.domain.revoked[claim] = map[string]bool{}
		}
		for _, item := range c.OneOrMore(p.Value) {
			c.domain.revoked[claim][c.Text(item)] = true
			if !item.Quoted {
				c.domain.revoked[claim][extract.Whole(item.Text)] = true
			}
		}
	}
}
