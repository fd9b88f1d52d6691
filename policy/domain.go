package policy

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// Domain is one compiled policy document. It says which limits apply to a request,
// what the request costs, and what each level of usage means.
//
// It reads no clock and no network, so one input always gets one answer, and any
// number of requests may share it with no lock. The price is that it is fixed: do
// not change it, but compile the policy again and swap it whole.
type Domain struct {
	Name string
	// Source is the document's text as UTF-8, for display.
	Source  string
	Enabled bool
	// Shadow counts and reports, but never acts.
	Shadow       bool
	OnStoreError StoreErrorMode
	// DelayByProxy hands delays to Envoy's fault filter.
	DelayByProxy bool
	MaxDelay     time.Duration
	Headers      HeaderStyles
	// Message is the text of a denial, or "".
	Message string
	// Private lists the attributes that may leave the process only hashed.
	Private []string
	// JWT is nil if tokens are not verified.
	JWT *JWT
	// AccessKeys is nil if keys are not verified.
	AccessKeys *AccessKeys
	LLM        LLM
	// Plans are in upgrade order.
	Plans []Plan
	// Limits are in file order. For a descriptor tree they are its rules.
	Limits []*Limit
	// Tree marks a descriptor tree: a file in the format of envoyproxy/ratelimit.
	Tree bool

	files       []namedFile
	revoked     map[string]map[string]bool // by claim and value
	trustedHops int
	attributes  map[string]*attribute // built in and declared
	fromHTTP    []*attribute          // those that FromHTTP reads
	prepared    []*attribute          // those that Prepare may change
	body        bodyUse
	bypass      bypass
	meters      map[string]*meter
	prices      priceBook
	index       index
	root        *treeNode
}

// StoreErrorMode says what decides when the store does not answer.
type StoreErrorMode uint8

// The values of on_store_error.
const (
	StoreErrorAllow StoreErrorMode = iota
	StoreErrorDeny
	StoreErrorLocal
)

var storeErrorModes = []string{"allow", "deny", "local"}

// String returns the mode as a policy spells it.
func (m StoreErrorMode) String() string { return storeErrorModes[m] }

// HeaderStyles is a set of styles of response header.
type HeaderStyles uint8

// The styles: x-quota-*, x-ratelimit-*, and ratelimit with ratelimit-policy.
const (
	QuotaHeaders HeaderStyles = 1 << iota
	RateLimitHeaders
	IETFHeaders
)

// JWT says how bearer tokens are verified.
type JWT struct {
	// Keys is the content of the PEM or JWKS file, or nil with a JWKSURL.
	Keys                      []byte
	JWKSURL, Issuer, Audience string
	RequireExp, DenyInvalid   bool
}

// AccessKeys says where a request holds its access key, and whether it must.
type AccessKeys struct {
	// Header is in lower case.
	Header   string
	Required bool
}

// Plan is what a tenant subscribes to.
type Plan struct {
	Name string
	// MaxKeys caps a tenant's access keys. 0 is no cap.
	MaxKeys  int
	Values   map[string]amount.Amount
	Features []string
}

// Plan returns a plan by name, or nil. "" gives the first.
func (d *Domain) Plan(name string) *Plan {
	for i := range d.Plans {
		if name == "" || d.Plans[i].Name == name {
			return &d.Plans[i]
		}
	}
	return nil
}

// Input is a request, as limits and meters see it.
type Input struct {
	// Attributes have been through [Domain.Prepare].
	Attributes Attributes
	// Usage is the amounts that the caller sent, by meter, cost included.
	Usage map[string]amount.Amount
	// Plan is the values of the tenant's plan.
	Plan map[string]amount.Amount
	// Report marks work that is done already, for which no meter has a default.
	Report bool
	// At picks among dated and off-peak prices. The zero time comes before every date.
	At time.Time
	// Steps are parts of Usage that are each priced by themselves.
	Steps []Step
}

func (d *Domain) hasTenants() bool { return d.AccessKeys != nil || len(d.Plans) > 0 }
