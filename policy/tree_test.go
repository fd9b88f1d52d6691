package policy_test

import (
	"fmt"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
)

func TestTreeMatching(t *testing.T) {
	d := domain(t, `descriptors:
  - {key: path, rate_limit: &one {unit: second, requests_per_unit: 1}}
  - {key: path, value: "/a*", rate_limit: *one}
  - {key: path, value: "/ab*", rate_limit: *one}
  - {key: path, value: /abc, descriptors: [{key: user, value: ann, rate_limit: *one}]}
  - {key: path, value: "*.png", share_threshold: true, descriptors: [{key: user, value: ~, rate_limit: *one}]}
  - {key: path, value: /free, rate_limit: null}
  - {key: a, value: b, rate_limit: *one}
  - {key: a_b, rate_limit: *one}
  - {key: "a=b", rate_limit: *one}
  - {key: n, value: 010, rate_limit: *one}
  - {key: "route/*", value: "route/*", rate_limit: *one}
  - {key: "route/0/*", value: "route/0/*", rate_limit: *one}`)
	for request, want := range map[string]string{
		"":                       "",
		"path=/x":                "path(path=/x)",
		"path=":                  "path(path=)",
		"PATH=/x":                "",
		"path=/a/../b":           "path=/a*(path=/a/../b)",
		"path=/abd":              "path=/a*(path=/abd)",
		"path=/abc":              "",
		"path=/abc user=ann":     "path=/abc,user=ann(path=/abc user=ann)",
		"path=/abc user=bob":     "",
		"user=ann path=/abc":     "",
		"path=/x user=ann":       "",
		"path=/x.png user=ann":   "path=*.png,user(path=*.png user=ann)",
		"path=/free":             "",
		"a=b":                    "a=b(a=b)",
		"a_b=c":                  "a_b(a_b=c)",
		"n=010":                  "n=010(n=010)",
		"n=8":                    "",
		"route/0/*=route/0/*":    "route/0/*=route/0/*(route/0/*=route/0/*)",
		"route/1/x=route/1/else": "route/*=route/*(route/1/x=route/1/else)",
	} {
		entries := attrs(request)
		if got := selected(d, entries, nil); got != want || show(entries) != request {
			t.Errorf("%s: got %q, want %q", request, got, want)
		}
	}
	names := map[string]bool{}
	for _, l := range d.Limits {
		names[l.Name] = true
	}
	if len(names) != len(d.Limits) {
		t.Errorf("%d rules have only %d names", len(d.Limits), len(names))
	}
}

func TestTreeRules(t *testing.T) {
	d := domain(t, `descriptors:
  - key: a
    shadow_mode: yes
    quota_mode: on
    detailed_metric: true
    value_to_metric: true
    metadata: {any: {list: [1, 2.5, "3", no, ~]}}
    rate_limit: {unit: WEEK, requests_per_unit: 1_000, name: mine, replaces: [{name: other}]}
    descriptors:
      - {key: b, rate_limit: {unit: day, unit: Month, requests_per_unit: 010, shadow_mode: true}}
  - {key: c, rate_limit: {<<: {unit: year}}}
  - {key: d, rate_limit: {unlimited: true, unit: junk, requests_per_unit: 5}}`)
	for i, want := range []string{
		"quota 1000 604800s true {mine [other] false true map[any:map[list:[1 2.5 3 false <nil>]]]}",
		"quota 8 2592000s false { [] false false map[]}",
		"quota 0 31536000s false { [] false false map[]}",
		"quota 9000000000000 1s false { [] true false map[]}",
	} {
		l := d.Limits[i]
		terms, _ := l.Terms(&policy.Input{}, nil)
		if got := fmt.Sprint(l.Shape, terms.Size, l.Period, l.Shadow, *l.Rule); got != want {
			t.Errorf("%s: got %s, want %s", l.Name, got, want)
		}
	}
	if !d.Tree || d.Headers != 0 || !domain(t, "").Tree {
		t.Errorf("Tree is %v and Headers %v", d.Tree, d.Headers)
	}
}
