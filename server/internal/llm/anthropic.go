package llm

import (
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy"
)

var (
	messages = &dialect{vendor: "anthropic", caps: openAICaps, copies: openAICopies, uncapped: usualAnswer, word: wordForOpenAI}
	// onVertex is Claude, or another partner's model, behind Google's paths.
	onVertex = &dialect{
		vendor: "google", modelAfter: "/models/", caps: openAICaps, copies: openAICopies, uncapped: usualAnswer,
		check: checkGoogleQuery, word: wordForOpenAI,
	}
)

var anthropic = family{
	routes: []route{
		{"/messages", Paid, messages}, {"/messages/count_tokens", Free, messages},
		{"/count-tokens:rawpredict", Free, onVertex}, {":rawpredict", Paid, onVertex}, {":streamrawpredict", Paid, onVertex},
	},
	members: map[string]role{
		"content": isAnswers, "message.usage": isEventUsage, "message.model": isModel,
		"delta.text": isText, "delta.thinking": isText, "delta.partial_json": isText, "delta.content": isText,
	},
	events: map[string]meaning{"ping": waits, "message_start": opens, "message_stop": stops},
	shapes: []shape{
		{[]string{"input_tokens"}, readMessages},
		// Voyage has nothing but a total. Every other shape has that too, so this one comes last.
		{[]string{"total_tokens"}, func(f *fields, u *Usage) { u.Counts[pricing.Input] = f.sum("total_tokens") }},
	},
}

func readMessages(f *fields, u *Usage) {
	readMessageCounts(f, u.Counts)
	u.Counts[pricing.WebSearches] = f.sum("server_tool_use.web_search_requests")
	u.Tier, u.Speed = f.get("service_tier").Str, f.get("speed").Str
	readOwnCost(f, u)
	readIterations(f, u)
}

// readMessageCounts adds to input_tokens what the cache gave and took, which it leaves out.
func readMessageCounts(f *fields, c pricing.Counts) {
	c[pricing.Input] = f.sum("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
	c[pricing.Cached], c[pricing.CacheWrite] = f.sum("cache_read_input_tokens"), f.sum("cache_creation_input_tokens")
	c[pricing.CacheWrite5m] = f.sum("cache_creation.ephemeral_5m_input_tokens")
	c[pricing.CacheWrite1h] = f.sum("cache_creation.ephemeral_1h_input_tokens")
	c[pricing.Output] = f.sum("output_tokens")
	pricing.Trim(c)
}

// readIterations makes a step of each, since each has a model and a length of context of its own.
// The turns are in the counts already. Compaction and an advisor are billed on top.
func readIterations(f *fields, u *Usage) {
	var turns []policy.Step
	ofTurns, ofOthers := pricing.Counts{}, pricing.Counts{}
	for entry := range f.each("iterations") {
		step := policy.Step{Model: entry.get("model").Str, Usage: pricing.Counts{}}
		readMessageCounts(entry, step.Usage)
		if kind := entry.get("type").Str; kind == "message" || kind == "fallback_message" {
			turns = append(turns, step)
			addCounts(ofTurns, step.Usage)
		} else {
			u.Steps = append(u.Steps, step)
			addCounts(ofOthers, step.Usage)
		}
	}
	addUp := ofTurns[pricing.Input] == u.Counts[pricing.Input] && ofTurns[pricing.Output] == u.Counts[pricing.Output]
	if len(turns) > 1 && addUp {
		u.Steps = append(u.Steps, turns...)
	}
	addCounts(u.Counts, ofOthers)
}

func addCounts(total, part pricing.Counts) {
	for name, n := range part {
		total[name] = min(total[name].Add(n), maxCount)
	}
}
