package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestDemoShowsAllowDelayAndDeny(t *testing.T) {
	testenv.Need(t, testenv.Envoy140)
	testenv.Binary(t)
	testenv.AwayFromTheHour(t)
	var out strings.Builder
	if err := run(&out); err != nil {
		t.Fatal(err)
	}
	got := regexp.MustCompile(`(?m)^\w+  \w+ +\d{3}`).FindAllString(out.String(), -1)
	want := []string{
		"ada  allow  200", "ada  allow  200", "ada  allow  200",
		"ada  delay  200", "ada  delay  200", "ada  deny   429", "bob  allow  200",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q, in:\n%s", got, want, &out)
	}
}
