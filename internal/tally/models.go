package tally

import (
	"strings"
	"sync"
	"time"
)

// OtherModels stands for the models past a bound of [Models].
const OtherModels = "(other)"

const (
	modelsOfOneTenant = 100
	modelsOfAll       = 100_000
)

// Models bounds the models that rows are named for in one hour, because a caller
// picks the name and each makes a row. The zero value is ready, and safe for concurrent use.
type Models struct {
	mu     sync.RWMutex
	hour   int64
	seen   map[[2]string]bool
	counts map[string]int // by tenant
}

// Admit returns model, or [OtherModels] if there is no room for it.
func (m *Models) Admit(tenant, model string, now time.Time) string {
	if model == "" {
		return ""
	}
	hour := now.Unix() / 3600
	m.mu.RLock()
	known := m.seen[[2]string{tenant, model}] && m.hour >= hour
	m.mu.RUnlock()
	if known {
		return model
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.seen == nil || m.hour < hour {
		m.hour, m.seen, m.counts = hour, map[[2]string]bool{}, map[string]int{}
	}
	if !m.seen[[2]string{tenant, model}] {
		if m.counts[tenant] >= modelsOfOneTenant || len(m.seen) >= modelsOfAll {
			return OtherModels
		}
		// Either may be a part of a large request.
		tenant = strings.Clone(tenant)
		m.seen[[2]string{tenant, strings.Clone(model)}] = true
		m.counts[tenant]++
	}
	return model
}
