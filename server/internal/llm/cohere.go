package llm

import (
	"net/http"

	"github.com/quotaweir/quotaweir/internal/pricing"
)

var (
	cohereChat = &dialect{
		vendor: "cohere", caps: openAICaps, copies: append([]string{"num_generations"}, openAICopies...), uncapped: usualAnswer,
		word: wordForCohere,
	}
	cohereEmbed = &dialect{vendor: "cohere", word: wordForCohere}
)

var cohere = family{
	routes: []route{
		{"/v1/chat", Paid, cohereChat}, {"/v2/chat", Paid, cohereChat}, {"/v1/generate", Paid, cohereChat},
		{"/v1/embed", Paid, cohereEmbed}, {"/v2/embed", Paid, cohereEmbed},
		{"/v1/rerank", Paid, cohereEmbed}, {"/v2/rerank", Paid, cohereEmbed},
		{"/embed-jobs", Batch, cohereEmbed},
	},
	members: map[string]role{
		"meta": isSpareUsage, "response.meta": isSpareUsage, "delta.usage": isEventUsage, "text": isText,
		"delta.message.content.text": isText, "delta.message.content.thinking": isText, "delta.message.tool_plan": isText,
		"delta.message.tool_calls.function.arguments": isText,
	},
	events: map[string]meaning{"message-end": ends, "stream-end": ends},
	shapes: []shape{{[]string{"billed_units"}, func(f *fields, u *Usage) {
		c := u.Counts
		c[pricing.Input] = f.sum("billed_units.input_tokens", "billed_units.image_tokens")
		c[pricing.InputImage], c[pricing.Output] = f.sum("billed_units.image_tokens"), f.sum("billed_units.output_tokens")
		c[pricing.Reranks] = f.sum("billed_units.search_units")
	}}},
}

// wordForCohere avoids 429 for a spent budget: the SDKs retry that, whatever the headers say.
// Other servers have these paths too, so it goes by a header that only those SDKs send.
func wordForCohere(d *Denial) {
	wordForOpenAI(d)
	d.Members["message"] = d.Message
	if d.spent() && d.call.Header("x-fern-language") != "" {
		d.Status = http.StatusPaymentRequired
	}
}
