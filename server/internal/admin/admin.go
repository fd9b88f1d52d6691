// Package admin is AdminService, and the two short routes under /v1/meter.
package admin

import (
	"cmp"
	"context"
	"regexp"
	"strconv"

	"github.com/quotaweir/quotaweir/amount"
	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/answer"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
)

const (
	defaultPage, maxPage       = 1000, 10_000
	defaultBusiest, maxBusiest = 10, 1000
)

// counterName is any request that names a counter.
type counterName interface {
	GetDomain() string
	GetName() string
	GetKey() map[string]string
}

func counter(in counterName) ratelimit.Counter {
	return ratelimit.Counter{Domain: in.GetDomain(), Limit: in.GetName(), Key: answer.Attributes(in.GetKey())}
}

// SetCustomSize gives one key a size of its own.
func (s *Service) SetCustomSize(ctx context.Context, in *pb.SetCustomSizeRequest) (*pb.SetCustomSizeResponse, error) {
	if in.Limit == nil {
		return nil, rpcerr.Invalid("limit is required: the size to set")
	}
	size, err := amount.FromFloat(in.GetLimit())
	if err != nil {
		return nil, rpcerr.Invalid("limit: %v", err)
	}
	set, err := s.setSize(ctx, counter(in), size)
	if err != nil {
		return nil, err
	}
	return &pb.SetCustomSizeResponse{CustomSize: customSize(set)}, nil
}

func (s *Service) setSize(ctx context.Context, c ratelimit.Counter, size amount.Amount) (ratelimit.CustomSize, error) {
	set, err := s.Engine.SetSize(ctx, c, size)
	if err != nil {
		return set, rpcerr.From(err)
	}
	s.audit(ctx, "set a custom size", set.Counter, "size", size.Float())
	return set, nil
}

// ListCustomSizes returns a page of custom sizes.
func (s *Service) ListCustomSizes(ctx context.Context, in *pb.ListCustomSizesRequest) (*pb.ListCustomSizesResponse, error) {
	if in.GetPageSize() > maxPage {
		return nil, rpcerr.Invalid("page_size is %d: at most %d are allowed", in.GetPageSize(), maxPage)
	}
	skip, err := strconv.Atoi(cmp.Or(in.GetPageToken(), "0"))
	if err != nil || skip < 0 {
		return nil, rpcerr.Invalid("page_token %.64q is not one that this method returned", in.GetPageToken())
	}
	sizes, err := s.Engine.Sizes(ctx, in.GetDomain(), in.GetName())
	if err != nil {
		return nil, rpcerr.From(err)
	}
	out := &pb.ListCustomSizesResponse{}
	sizes = sizes[min(skip, len(sizes)):]
	if page := int(cmp.Or(in.GetPageSize(), defaultPage)); len(sizes) > page {
		sizes, out.NextPageToken = sizes[:page], strconv.Itoa(skip+page)
	}
	for _, size := range sizes {
		out.CustomSizes = append(out.CustomSizes, customSize(size))
	}
	return out, nil
}

func customSize(c ratelimit.CustomSize) *pb.CustomSize {
	return &pb.CustomSize{Domain: c.Domain, Name: c.Limit, Key: answer.AttributeMap(c.Key), Limit: c.Size.Float()}
}

// ClearCustomSize returns a key to the policy's size.
func (s *Service) ClearCustomSize(ctx context.Context, in *pb.ClearCustomSizeRequest) (*pb.ClearCustomSizeResponse, error) {
	if err := s.Engine.ClearSize(ctx, counter(in)); err != nil {
		return nil, rpcerr.From(err)
	}
	s.audit(ctx, "cleared a custom size", counter(in))
	return &pb.ClearCustomSizeResponse{}, nil
}

// ResetCounter forgets one key's usage.
func (s *Service) ResetCounter(ctx context.Context, in *pb.ResetCounterRequest) (*pb.ResetCounterResponse, error) {
	if err := s.Engine.Reset(ctx, counter(in)); err != nil {
		return nil, rpcerr.From(err)
	}
	s.audit(ctx, "reset a counter", counter(in))
	return &pb.ResetCounterResponse{}, nil
}

// ListBusiestKeys lists the keys that have used most of a limit.
func (s *Service) ListBusiestKeys(ctx context.Context, in *pb.ListBusiestKeysRequest) (*pb.ListBusiestKeysResponse, error) {
	if in.GetCount() > maxBusiest {
		return nil, rpcerr.Invalid("count is %d: at most %d are allowed", in.GetCount(), maxBusiest)
	}
	busiest, err := s.Engine.Busiest(ctx, in.GetDomain(), in.GetName(), int(cmp.Or(in.GetCount(), defaultBusiest)))
	if err != nil {
		return nil, rpcerr.From(err)
	}
	out := &pb.ListBusiestKeysResponse{}
	for _, b := range busiest {
		out.Keys = append(out.Keys, &pb.BusyKey{Key: answer.AttributeMap(b.Key), Status: answer.Status(&b.Status), FirstSeen: answer.Timestamp(b.FirstSeen)})
	}
	return out, nil
}

// hashed matches a value that is a hash already. Hashed again, it would match no listing.
var hashed = regexp.MustCompile(`^hashed:[0-9a-f]{32}$`)

// audit logs a change. The request may have left the domain out, so the key is
// hashed wherever any domain would hash it.
func (s *Service) audit(ctx context.Context, what string, c ratelimit.Counter, more ...any) {
	key := answer.AttributeMap(c.Key)
	for _, d := range s.Engine.Policy().Domains() {
		if c.Domain != "" && c.Domain != d.Name {
			continue
		}
		for _, a := range s.Engine.Redact(d, c.Key) {
			if sent := c.Key.Get(a.Name); a.Value != sent && !hashed.MatchString(sent) {
				key[a.Name] = a.Value
			}
		}
	}
	s.Logger.InfoContext(ctx, what, append([]any{"domain", c.Domain, "limit", c.Limit, "key", key}, more...)...)
}
