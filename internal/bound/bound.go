// Package bound has the sizes past which the engine and the protocols' decoders refuse a call.
package bound

import (
	"errors"
	"fmt"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

const (
	// Items is the most descriptors in a call, and the most attributes or meters in a descriptor.
	Items = 256
	// Text is the most bytes in a name or a value.
	Text = 64 << 10
	// Message is the most bytes in a call to decide or report, which may hold a request's body.
	Message = 32 << 20
	// counters is the most that a store takes in one op.
	counters = 2048
)

// Call checks what a call has only one of.
func Call(descriptors int, idempotencyKey string) error {
	if descriptors > Items {
		return fmt.Errorf("%d descriptors: at most %d are allowed", descriptors, Items)
	}
	if len(idempotencyKey) > Text {
		return fmt.Errorf("the idempotency key has %d bytes: at most 64 KiB are allowed", len(idempotencyKey))
	}
	return nil
}

// Counters checks how many a call has reached. The store's own refusal would pass for an outage, in which a call may go uncounted.
func Counters(n int) error {
	if n > counters {
		return &policy.Invalid{Message: fmt.Sprintf("the request reaches %d counters: at most %d are allowed", n, counters)}
	}
	return nil
}

// Attributes checks one descriptor's attributes.
func Attributes(attrs policy.Attributes) error {
	if len(attrs) > Items {
		return fmt.Errorf("%d attributes: at most %d are allowed", len(attrs), Items)
	}
	for _, a := range attrs {
		if n := max(len(a.Name), len(a.Value)); n > Text {
			return fmt.Errorf("attribute %.64q has %d bytes: at most 64 KiB are allowed", a.Name, n)
		}
	}
	return nil
}

// Usage checks one descriptor's meters and their amounts.
func Usage(usage map[string]amount.Amount) error {
	if len(usage) == 0 {
		return nil
	}
	if len(usage) > Items {
		return fmt.Errorf("%d meters in usage: at most %d are allowed", len(usage), Items)
	}
	for meter, a := range usage {
		if meter == "" {
			return errors.New("a meter in usage has no name")
		}
		if len(meter) > Text {
			return fmt.Errorf("the name of meter %.64q has %d bytes: at most 64 KiB are allowed", meter, len(meter))
		}
		if a < 0 || a > amount.Max {
			return fmt.Errorf("the amount of %.64q is %v: it must be from 0 to %v", meter, a, amount.Max)
		}
	}
	return nil
}
