package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/internal/textfile"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

type tokenCmd struct {
	Keygen tokenKeygenCmd `cmd:"" help:"Write a key pair: NAME.key, to keep secret, and NAME.pub, for the policy's jwt.keys."`
	Issue  tokenIssueCmd  `cmd:"" help:"Print a signed token."`
}

type tokenKeygenCmd struct {
	Name      string `arg:"" help:"The files' path, less .key and .pub."`
	Algorithm string `name:"alg" default:"ES256" help:"ES256, RS256 or EdDSA."`
	Force     bool   `help:"Replace files that exist."`
}

func (c *tokenKeygenCmd) Run(std streams) error {
	private, public, err := jwtkeys.GenerateKey(c.Algorithm)
	if err != nil {
		return err
	}
	privatePath, publicPath := c.Name+".key", c.Name+".pub"
	for _, path := range []string{privatePath, publicPath} {
		if _, err := os.Lstat(path); err == nil && !c.Force {
			return fmt.Errorf("%s exists: pass --force to replace it, which ends the tokens of the old key", path)
		}
	}
	// Writing over a file would keep its permissions.
	if err := os.Remove(privatePath); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if err := os.WriteFile(privatePath, private, 0o600); err != nil {
		return err
	}
	if err := os.WriteFile(publicPath, public, 0o644); err != nil {
		return err
	}
	fmt.Fprintf(std.out, "wrote %s and %s\n", privatePath, publicPath)
	return nil
}

type tokenIssueCmd struct {
	Claims   []string `arg:"" optional:"" name:"name=value" sep:"none" help:"Claims. A value is JSON if it can be, such as 40 or true, and otherwise text."`
	Key      string   `required:"" placeholder:"FILE" help:"The private key."`
	Issuer   string   `help:"The iss claim."`
	Audience string   `help:"The aud claim."`
	Expires  string   `default:"24h" placeholder:"DURATION" help:"How long the token lasts, such as 15m or 30d; 0 for ever. The default is 24h."`
}

func (c *tokenIssueCmd) Run(std streams) error {
	claims, err := c.claims(time.Now())
	if err != nil {
		return err
	}
	key, err := textfile.Read(c.Key)
	if err != nil {
		return err
	}
	token, err := jwtkeys.Issue(key, claims)
	if err != nil {
		return fmt.Errorf("%s: %w", c.Key, err)
	}
	fmt.Fprintln(std.out, token)
	return nil
}

func (c *tokenIssueCmd) claims(now time.Time) (map[string]any, error) {
	life, err := yamldoc.ParseDuration(c.Expires)
	if err != nil {
		return nil, fmt.Errorf("--expires: %w", err)
	}
	claims := map[string]any{"iat": now.Unix()}
	if life > 0 {
		claims["exp"] = now.Add(life).Unix()
	}
	if c.Issuer != "" {
		claims["iss"] = c.Issuer
	}
	if c.Audience != "" {
		claims["aud"] = c.Audience
	}
	for _, claim := range c.Claims {
		name, value, ok := strings.Cut(claim, "=")
		if !ok || name == "" {
			return nil, fmt.Errorf("%q is not name=value", claim)
		}
		if claims[name] = value; json.Valid([]byte(value)) {
			claims[name] = json.RawMessage(value)
		}
	}
	return claims, nil
}
