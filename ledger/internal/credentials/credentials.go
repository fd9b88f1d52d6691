// Package credentials serves access keys and tokens.
package credentials

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const maxGrace = 366 * 24 * time.Hour

type service struct {
	quotaweirv1.UnimplementedCredentialServiceServer
	*core.Core
}

// Install adds CredentialService to the ledger.
func Install(c *core.Core) {
	s := &service{Core: c}
	c.Services = append(c.Services, core.Service{
		Desc:   &quotaweirv1.CredentialService_ServiceDesc,
		Server: s,
		Routes: func(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
			return gateway.RegisterCredentialServiceHandlerClient(ctx, mux, quotaweirv1.NewCredentialServiceClient(conn))
		},
	})
	c.Effective = append(c.Effective, s.keyCap)
}

// secret has 160 random bits or more after a prefix that secret scanners can look for.
type secret string

func newSecret(prefix string) secret { return secret(prefix + (rand.Text() + rand.Text())[:40]) }

func (s secret) hash() []byte {
	hash := account.HashOf(string(s))
	return hash[:]
}

func (s secret) hint() string { return string(s[len(s)-4:]) }

// expiry checks a requested end, and returns it as a value for a nullable column.
func (s *service) expiry(at *timestamppb.Timestamp) (*time.Time, error) {
	if at != nil && (!at.IsValid() || !at.AsTime().After(s.Now())) {
		return nil, rpc.Invalid("expires_at", "must be a time in the future")
	}
	return nullable(at), nil
}

func nullable(at *timestamppb.Timestamp) *time.Time {
	if at == nil {
		return nil
	}
	return new(at.AsTime())
}

// graceEnd returns when a replaced secret stops, or nil if it does at once.
// No grace must not depend on the clocks of two machines agreeing.
func (s *service) graceEnd(grace *durationpb.Duration) (*time.Time, error) {
	switch d := grace.AsDuration(); {
	case d < 0 || d > maxGrace:
		return nil, rpc.Invalid("grace", "must be from 0 to 366 days")
	case d == 0:
		return nil, nil
	default:
		return new(s.Now().Add(d)), nil
	}
}

// rotation is the SET list that takes a new hash as $3, its hint as $4 and the end of the grace as $5.
const rotation = `hash = $3, hint = $4, previous_expires_at = $5,
	previous_hash = CASE WHEN $5::timestamptz IS NOT NULL THEN hash END`

// ahead converts a time that is of interest only until it has passed.
func (s *service) ahead(t *time.Time) *timestamppb.Timestamp {
	if t == nil || !t.After(s.Now()) {
		return nil
	}
	return timestamppb.New(*t)
}

func (s *service) expired(at *timestamppb.Timestamp) bool {
	return at != nil && !at.AsTime().After(s.Now())
}
