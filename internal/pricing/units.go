// Package pricing turns what an LLM call used into what it costs. It has the
// names of the counts, the arithmetic, and the reader of a catalogue in the format
// of genai-prices' feed. It reads no clock and no network.
package pricing

import (
	"math/bits"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/amount"
)

// Counts says what a call used, by the names of units. Counts nest: cached input is a part of the input.
type Counts = map[string]amount.Amount

// The counts that other packages name.
const (
	Input           = "input_tokens"
	Output          = "output_tokens"
	Cached          = "cached_input_tokens"
	CacheWrite      = "cache_write_tokens"
	CacheWrite5m    = "cache_write_5m_tokens"
	CacheWrite1h    = "cache_write_1h_tokens"
	InputAudio      = "input_audio_tokens"
	InputImage      = "input_image_tokens"
	InputVideo      = "input_video_tokens"
	CachedAudio     = "cache_audio_read_tokens"
	CachedImage     = "cache_image_read_tokens"
	CachedVideo     = "cache_video_read_tokens"
	OutputAudio     = "output_audio_tokens"
	OutputImage     = "output_image_tokens"
	OutputVideo     = "output_video_tokens"
	Reasoning       = "output_reasoning_tokens"
	Citations       = "output_citation_tokens"
	Characters      = "input_characters"
	Seconds         = "input_audio_seconds"
	Pages           = "input_document_pages"
	Reranks         = "rerank_searches"
	WebSearches     = "web_searches"
	StorageSearches = "storage_searches"

	// ProviderCost is no unit, but the provider's own figure for the whole call.
	ProviderCost = "provider_cost"
)

// The attributes that a price depends on.
const (
	AttrModel    = "model"
	AttrProvider = "provider"
	AttrServed   = "served_model"
	AttrTier     = "service_tier"
	AttrSpeed    = "speed"
	// AttrProcessing is "batch" for a batch job.
	AttrProcessing = "processing"

	// AttrVendor is set by an adapter that reads the call itself, to the provider whose API it speaks.
	AttrVendor = "llm.vendor"
	// AttrStatedProvider is the provider that a usage event names. It picks a price, but is not kept for limits to go by.
	AttrStatedProvider = "llm.provider"
	// AttrSent is the model that the upstream was asked for, if a fallback could not change it.
	AttrSent = "llm.sent_model"
	// AttrFree is Yes for a call that asks for no work, such as a list of models, and No for one
	// that may cost something even if its model is free.
	AttrFree = "llm.free"
	Yes, No  = "yes", "no"
)

// Unit is a thing that has a price.
type Unit struct {
	// Name is its key in [Counts].
	Name string
	// Per is how many of it a rate is for.
	Per int64

	feedKey string
	// traits has a bit for each thing that is true of it. A unit with all of another's traits is a part of that one.
	traits uint64
	index  int
}

func (u *Unit) partOf(whole *Unit) bool { return u != whole && u.traits&whole.traits == whole.traits }

const (
	million = 1_000_000
	// maxUnits bounds the registry, so that a call's counts fit on the stack.
	maxUnits = 64
)

var (
	units     = listUnits()
	byName    = indexUnits(func(u *Unit) string { return u.Name })
	byFeedKey = indexUnits(func(u *Unit) string { return u.feedKey })

	inputUnit   = byName[Input]
	requestUnit = byName["requests"]
)

// UnitNamed returns a unit, or nil.
func UnitNamed(name string) *Unit { return byName[name] }

// UnitNames lists the units.
func UnitNames() (names []string) {
	for _, u := range units {
		names = append(names, u.Name)
	}
	return names
}

// PartOfInput reports whether a count is of some of the input tokens.
func PartOfInput(name string) bool { return byName[name] != nil && byName[name].partOf(inputUnit) }

// Trim lowers each count that is greater than one of which it is a part.
func Trim(counts Counts) {
	for name := range counts {
		part := byName[name]
		for other, most := range counts {
			if whole := byName[other]; part != nil && whole != nil && part.partOf(whole) {
				counts[name] = min(counts[name], most)
			}
		}
	}
}

// listUnits puts each part before its whole.
func listUnits() (list []*Unit) {
	var known []string
	add := func(name, feedKey string, per int64, traits string) {
		u := &Unit{Name: name, Per: per, feedKey: feedKey}
		for trait := range strings.FieldsSeq(traits) {
			if !slices.Contains(known, trait) {
				known = append(known, trait)
			}
			u.traits |= 1 << slices.Index(known, trait)
		}
		list = append(list, u)
	}
	for _, modality := range []string{"", "text", "audio", "image", "video"} {
		for _, kind := range [][2]string{
			{"input_*", "in"}, {"input_*tool_", "in tool"}, {"cache_*read_", "in read"},
			{"cache_*write_", "in write"}, {"cache_*write_5m_", "in write 5m"}, {"cache_*write_1h_", "in write 1h"},
			{"output_*", "out"}, {"output_*reasoning_", "out reasoning"}, {"output_*citation_", "out citation"},
		} {
			stem := strings.Replace(kind[0], "*", strings.TrimPrefix(modality+"_", "_"), 1)
			name := strings.Replace(stem+"tokens", "cache_read_tokens", Cached, 1)
			add(name, stem+"mtok", million, "token "+kind[1]+" "+modality)
		}
	}
	add(Characters, "input_mchars", million, "character")
	add("input_pixels", "input_gpixels", 1000*million, "pixel")
	add("audio_seconds", "audio_hours", 3600, "second")
	add(Seconds, "input_audio_hours", 3600, "second in")
	add("output_audio_seconds", "output_audio_hours", 3600, "second out")
	add(Pages, "input_document_kpages", 1000, "page")
	add("input_annotated_document_pages", "input_annotated_document_kpages", 1000, "page annotated")
	for _, name := range []string{
		"input_text_messages", Reranks, WebSearches, "social_searches", StorageSearches, "code_executions", "requests",
	} {
		add(name, name+"_kcount", 1000, name)
	}
	slices.SortStableFunc(list, func(a, b *Unit) int { return bits.OnesCount64(b.traits) - bits.OnesCount64(a.traits) })
	for i, u := range list {
		u.index = i
	}
	return list
}

func indexUnits(key func(*Unit) string) map[string]*Unit {
	index := map[string]*Unit{}
	for _, u := range units {
		index[key(u)] = u
	}
	return index
}
