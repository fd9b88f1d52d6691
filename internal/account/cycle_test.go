package account_test

import (
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/policy"
)

type change struct {
	at   string
	rule account.Rule
}

func instant(text string) time.Time {
	t, err := time.Parse("2006-01-02T15", "2026-"+text)
	if err != nil {
		panic(err)
	}
	return t
}

func changed(t *testing.T, changes ...change) account.Schedule {
	t.Helper()
	s, err := new(account.Tenant).Schedule()
	for i := 0; i < len(changes) && err == nil; i++ {
		s, err = s.With(changes[i].rule, instant(changes[i].at))
	}
	if err == nil {
		s, err = (&account.Tenant{Cycles: s.Rules()}).Schedule()
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// boundaries follows n windows from a time, and checks that each is the same from its first and its last instant.
func boundaries(t *testing.T, window func(time.Time) (start, end time.Time), from string, n int) string {
	t.Helper()
	var ends []string
	for at := instant(from); len(ends) < n; {
		start, end := window(at)
		if lastStart, lastEnd := window(end.Add(-1)); !start.Equal(at) || !lastStart.Equal(at) || !lastEnd.Equal(end) {
			t.Errorf("at %v the window is from %v to %v, and at its end from %v to %v", at, start, end, lastStart, lastEnd)
		}
		ends, at = append(ends, end.UTC().Format("01-02T15")), end
	}
	return strings.Join(ends, " ")
}

func TestChangesOfTheCycle(t *testing.T) {
	west, east := account.Rule{Timezone: "America/New_York"}, account.Rule{Timezone: "Asia/Tokyo"}
	on := func(anchor string) account.Rule { return account.Rule{Anchor: anchor} }
	for name, c := range map[string]struct {
		changes []change
		want    string
	}{
		"west":              {[]change{{"03-10T12", west}}, "04-01T00 05-01T04 06-01T04"},
		"east":              {[]change{{"03-10T12", east}}, "04-01T00 04-30T15 05-31T15"},
		"east, then west":   {[]change{{"03-10T12", east}, {"04-02T00", west}}, "04-01T00 04-30T15 06-01T04"},
		"thought better of": {[]change{{"03-10T12", east}, {"03-11T00", account.Rule{}}}, "04-01T00 05-01T00 06-01T00"},
		"the same day":      {[]change{{"03-10T12", on("2026-02-01")}}, "04-01T00 05-01T00 06-01T00"},
		"a day to come":     {[]change{{"03-10T12", on("2026-01-15")}}, "03-15T00 04-15T00 05-15T00"},
		"a day gone by":     {[]change{{"03-10T12", on("2026-01-05")}}, "03-10T12 04-05T00 05-05T00"},
		"weeks from today":  {[]change{{"03-10T12", account.Rule{Weekly: true, Anchor: "2026-03-10"}}}, "03-10T12 03-17T00 03-24T00"},
		"twice at once":     {[]change{{"03-10T12", on("2026-01-05")}, {"03-10T12", on("2026-01-10")}}, "03-10T12 04-10T00 05-10T00"},
	} {
		if got := boundaries(t, changed(t, c.changes...).Window, "03-01T00", 3); got != c.want {
			t.Errorf("%s: cycles end at %s, want %s", name, got, c.want)
		}
	}
}

func TestOwnWindowsKeepTheirEndWhenTheZoneChanges(t *testing.T) {
	s := changed(t, change{"03-10T12", account.Rule{Timezone: "America/New_York"}})
	for _, c := range [][3]string{
		{"day", "03-31T00", "04-01T00 04-02T04 04-03T04"},
		{"week", "03-30T00", "04-06T00 04-13T04 04-20T04"},
		{"month", "03-01T00", "04-01T00 05-01T04 06-01T04"},
	} {
		set, err := policy.Parse("p.yaml", []byte("{domain: d, limits: [{name: l, key: [tenant], quota: 1, per: "+c[0]+"}]}"))
		if err != nil {
			t.Fatal(err)
		}
		window := func(at time.Time) (start, end time.Time) { return s.Calendar(set.Domains()[0].Limits[0].Period, at) }
		if got := boundaries(t, window, c[1], 3); got != c[2] {
			t.Errorf("%s: windows end at %s, want %s", c[0], got, c[2])
		}
	}
}
