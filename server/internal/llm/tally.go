package llm

import (
	"cmp"
	"strings"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
)

// tally gathers what the objects of one answer say.
type tally struct {
	// first and last are the usage objects so far, and spare is for when they say nothing final.
	first, last, spare []byte
	labels             [numLabels]string
	calls              [len(billedCalls)]int64
	// written is about how many tokens the events have held.
	written int64

	// final says that the usage is the last word; running, that it will be if the stream ends well.
	final, running bool
	// current says that the usage came after the answer began, and that nothing has been written since.
	current bool
	// streamed says that the answer came in events, and over that the last of them has come.
	streamed, over bool
	// concluded says that the model, or the upstream, has said that the answer is whole.
	concluded bool
	// failed and answered say that an error, and anything but an error, was seen.
	failed, answered bool
}

// note takes in what any object may hold.
func (t *tally) note(f *found) {
	for i, label := range &f.labels {
		if label != "" {
			t.labels[i] = label
		}
	}
	for i, n := range f.calls {
		t.calls[i] = max(t.calls[i], n)
	}
	for _, spare := range [...][]byte{f.counts, f.spare} {
		if len(spare) == 0 {
			continue
		}
		if _, ok := readUsage(nil, spare); ok {
			t.spare = append(t.spare[:0], spare...)
		}
	}
}

// keep takes in a usage object. One of nothing but zeros, as some servers put in every event, replaces none.
func (t *tally) keep(usage []byte) {
	switch {
	case len(t.last) > 0 && !hasCount(usage):
		return
	case len(t.first) == 0 && hasCount(t.last):
		t.first = append(t.first, t.last...)
	}
	t.last = append(t.last[:0], usage...)
}

// hasCount reports whether some JSON has a digit above 0 outside its strings.
func hasCount(usage []byte) bool {
	inString := false
	for _, c := range usage {
		if c == '"' {
			inString = !inString
		} else if !inString && '1' <= c && c <= '9' {
			return true
		}
	}
	return false
}

// document takes in an answer that is one JSON object.
func (t *tally) document(f *found) {
	t.note(f)
	if len(f.usage) > 0 && !f.wrapped {
		t.keep(f.usage)
		t.final = !t.pending()
	}
	t.failed, t.answered = f.failed, f.answers || f.textBytes > 0
}

// pending reports an answer that says only that the work will be done later.
func (t *tally) pending() bool {
	return !t.streamed && (t.labels[isStatus] == "queued" || t.labels[isStatus] == "in_progress")
}

// event takes in one whole event of a stream.
func (t *tally) event(f *found) {
	t.streamed = true
	t.note(f)
	hasUsage, stopped := len(f.usage) > 0, len(f.labels[isEnd]) > 0
	if hasUsage {
		t.keep(f.usage)
	}
	means := meanings[f.labels[isType]]
	switch means {
	case waits:
	case fails:
		t.failed, t.current = true, t.current || hasUsage
	case failsAndEnds:
		t.failed, t.over, t.final = true, true, hasUsage
	case ends:
		t.answered, t.over, t.concluded, t.final = true, true, true, hasUsage
	case stops:
		t.over, t.concluded = true, true
	case opens:
		t.answered = true
		for i, n := range f.startedCalls {
			t.calls[i] += n
		}
	case goesOn:
		// Usage beside more of the answer may be only a running total.
		writes := (f.answers || f.textBytes > 0) && !stopped
		t.final = !writes && (t.final || (hasUsage && hasCount(f.usage)))
		t.running, t.concluded = t.running || hasUsage, t.concluded || stopped
		t.current = hasUsage || (t.current && f.textBytes == 0)
		t.failed = t.failed || f.failed
		t.answered = t.answered || f.answers || !f.failed
		// Most servers send a token an event, and so few bytes. Those that send more send about four bytes for each.
		if f.textBytes > 0 && !strings.HasSuffix(f.labels[isType], ".done") {
			t.written += int64(max(f.textBytes/bytesPerToken, 1))
		}
	}
}

// finish records that the stream ended as the upstream meant it to.
func (t *tally) finish() {
	t.over = true
	t.final = t.final || (t.running && !t.failed && (t.written == 0 || hasCount(t.last)))
}

// usage returns what the answer has said of its usage, if anything, and whether that is the last word.
func (t *tally) usage() (u Usage, final bool) {
	u, ok := readUsage(t.first, t.last)
	// A provider states its cost once the work is done, whatever else the event holds or the stream then does.
	billed := t.current && u.Counts[pricing.ProviderCost] > 0
	if final = ok && (t.final || billed); !final {
		if spare, hasSpare := readUsage(nil, t.spare); hasSpare {
			u, ok, final = spare, true, true
		}
	}
	if !ok {
		u = Nothing()
	}
	for i, n := range t.calls {
		if name := billedCalls[i][1]; n > 0 {
			u.Counts[name] = max(u.Counts[name], amount.Amount(n)*amount.One)
		}
	}
	u.Model = strings.TrimPrefix(t.labels[isModel], "models/")
	u.Tier = cmp.Or(u.Tier, t.labels[isTier])
	return u, final
}
