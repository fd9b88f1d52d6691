package llm

import (
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
)

const (
	// usualAnswer is the estimate of an answer in words whose request sets no cap.
	usualAnswer   = 1024
	bytesPerToken = 4
	// maxTokens bounds every count, so that a sum of a few is still an amount.
	maxTokens = 1_000_000_000_000
	maxCount  = maxTokens * amount.One

	// An attachment costs by its pixels, pages or seconds, and its bytes say little of those.
	// These are a large picture, and some ten pages or eight minutes.
	imageTokens, documentTokens = 1600, 16_000
	// leastAttachment is the bytes below which it makes no difference.
	leastAttachment = 1024
)

func tokens(n float64) int64 { return int64(math.Ceil(min(n, maxTokens))) }

func whole(n int64) amount.Amount { return amount.Amount(min(n, maxTokens)) * amount.One }

// Estimate is what a request may cost, and all that must be kept of it until its answer ends.
type Estimate struct {
	Usage
	// Guessed says that the request has no cap, so the output is a default.
	Guessed bool

	background, wraps bool
}

// Estimate returns a token for every four bytes of text, an allowance for each attachment, and the cap for each answer.
func (r *Request) Estimate() *Estimate {
	d, each := r.call.dialect, r.outputCap
	e := &Estimate{Guessed: each == 0, background: r.body.get("background").Bool(), wraps: d.wraps}
	if each == 0 {
		each = d.uncapped
	}
	e.Usage = Usage{Model: r.model, Counts: pricing.Counts{
		pricing.Input:  whole(inputTokens(r.body.text) + imageTokens*int64(len(r.files()))),
		pricing.Cached: 0,
		pricing.Output: whole(tokens(float64(each) * float64(r.copies))),
	}}
	// A dearer tier is reserved for. A cheaper one counts only if the answer says that it served.
	if tier := r.body.get("service_tier").Str; tier == "priority" || tier == "fast" {
		e.Tier = strings.Clone(tier)
	}
	if r.body.get("speed").Str == "fast" {
		e.Speed = "fast"
	}
	if d.measure != nil {
		d.measure(r, &e.Usage)
	}
	return e
}

// Least returns the part of a guessed estimate that is certain.
func (e *Estimate) Least() pricing.Counts {
	least := maps.Clone(e.Counts)
	least[pricing.Output] = 0
	return least
}

// Exact reports whether the request alone says what the call costs, so that its answer need not.
func (e *Estimate) Exact() bool { return e.Counts[pricing.Characters] > 0 }

// attachmentNames are the members in which the APIs put a file's content.
var attachmentNames = []string{
	"data", "bytes", "url", "image_url", "video_url", "audio_url", "document_url", "file_data", "image", "images", "mask", "audio",
	"inputImage", "image_base64", "bytesBase64Encoded", "value", "result",
}

// inputTokens estimates the text of a valid JSON object.
func inputTokens(text string) int64 {
	size, attached := len(text), int64(0)
	for name, rest := "", text; len(text) > leastAttachment; {
		var value string
		if value, rest = nextString(rest); rest == "" {
			break
		}
		if strings.HasPrefix(strings.TrimLeft(rest, " \t\r\n"), ":") {
			name = value
		} else if len(value) > leastAttachment && slices.Contains(attachmentNames, name) {
			if allowance := allowanceFor(value); allowance > 0 {
				size, attached = size-len(value), attached+min(allowance, int64(len(value)/bytesPerToken))
			}
		}
	}
	return int64((size+bytesPerToken-1)/bytesPerToken) + attached
}

// nextString returns the first string in some JSON, as written, and what follows it.
func nextString(text string) (value, rest string) {
	_, text, _ = strings.Cut(text, `"`)
	for end := 0; ; end++ {
		quote := strings.IndexByte(text[end:], '"')
		if quote < 0 {
			return "", ""
		}
		if end += quote; !endsInEscape(text[:end]) {
			return text[:end], text[end+1:]
		}
	}
}

// imageStarts are how JPEG, PNG and GIF begin in base64, and a data URL of any picture.
var imageStarts = []string{"/9j/", "iVBOR", "R0lGOD", "data:image/"}

// allowanceFor returns 0 for a string that is not a file in base64.
func allowanceFor(value string) int64 {
	const header = 256 // of a data URL, which may have spaces
	if strings.IndexByte(value[header:], ' ') >= 0 || strings.ContainsFunc(value[header:leastAttachment], isNotBase64) {
		return 0
	}
	start := gjson.Parse(`"` + strings.TrimRight(value[:32], `\`) + `"`).Str
	if slices.ContainsFunc(imageStarts, func(s string) bool { return strings.HasPrefix(start, s) }) {
		return imageTokens
	}
	return documentTokens
}

func isNotBase64(r rune) bool {
	letter := ('a' <= r && r <= 'z') || ('A' <= r && r <= 'Z')
	return !letter && (r < '0' || r > '9') && !strings.ContainsRune(`+/=-_\`, r)
}
