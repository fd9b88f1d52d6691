package policy_test

import (
	"testing"

	"github.com/quotaweir/quotaweir/policy"
)

func TestShippedPoliciesLoadWithoutWarnings(t *testing.T) {
	for _, name := range []string{"meter", "budgets", "free-tier", "projects", "shapes"} {
		set, err := policy.Load("../examples/" + name + "/" + name + ".yaml")
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if w := set.Warnings(); len(w) > 0 {
			t.Errorf("%s: %v", name, w)
		}
	}
}
