package llm

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/quotaweir/quotaweir/internal/pricing"
)

var (
	generate = &dialect{
		vendor: "google", modelAfter: "/models/", modelPrefix: "models/", protoJSON: true, check: checkGoogleQuery, word: wordForGoogle,
		caps: []string{"generationConfig.maxOutputTokens"}, copies: []string{"generationConfig.candidateCount"}, uncapped: usualAnswer,
	}
	embedContent = &dialect{
		vendor: "google", modelAfter: "/models/", modelPrefix: "models/", protoJSON: true, check: checkGoogleQuery, word: wordForGoogle,
	}
	embedContents = &dialect{
		vendor: "google", modelAfter: "/models/", fixedModel: true, protoJSON: true, check: checkGoogleQuery, word: wordForGoogle,
	}
	// A cache is of use only to the model that it was made for.
	cachedContents = &dialect{
		vendor: "google", modelPrefix: "models/", fixedModel: true, protoJSON: true, check: checkGoogleQuery, word: wordForGoogle,
	}
	interactions = &dialect{
		vendor: "google", modelPrefix: "models/", protoJSON: true, check: checkGoogleQuery, word: wordForInteractions,
		caps: []string{"generationConfig.maxOutputTokens"}, uncapped: usualAnswer,
	}
)

var gemini = family{
	routes: []route{
		{":generatecontent", Paid, generate}, {":streamgeneratecontent", Paid, generate}, {"/interactions", Paid, interactions},
		{":embedcontent", Paid, embedContent}, {":batchembedcontents", Paid, embedContents}, {":predict", Paid, embedContent},
		{":predictlongrunning", Paid, generate}, {"/cachedcontents", Paid, cachedContents},
		{":counttokens", Free, generate}, {":computetokens", Free, generate}, {":cancel", Free, generate},
		{":fetchpredictoperation", Free, generate},
		{":batchgeneratecontent", Batch, generate}, {":asyncbatchembedcontent", Batch, generate}, {"/batchpredictionjobs", Batch, generate},
		{"bidigeneratecontent", Socket, generate}, {"bidigeneratecontentconstrained", Socket, generate},
		{"bidigeneratemusic", Socket, generate},
	},
	stores: []route{{"/filesearchstores", Free, generate}, {"/cachedcontents", Paid, cachedContents}},
	polled: []string{"/interactions/"},
	members: map[string]role{
		"usageMetadata": isUsage, "modelVersion": isModel, "candidates": isAnswers, "candidates.finishReason": isEnd,
		"candidates.content.parts.text": isText, "predictions.embeddings.statistics.token_count": isCount,
		"promptFeedback.blockReason": isBlock,

		"event_type": isType, "interaction.usage": isEventUsage, "interaction.model": isModel, "interaction.id": isID,
	},
	events: map[string]meaning{"interaction.start": waits, "interaction.created": waits},
	shapes: []shape{
		{[]string{"promptTokenCount", "totalTokenCount"}, readGenerated},
		{[]string{"total_input_tokens"}, readInteraction},
		{[]string{"token_count"}, func(f *fields, u *Usage) { u.Counts[pricing.Input] = f.repeats("token_count") }},
	},
}

// modalities gives the input, cached and output counts of each that has rates of its own.
// A client may ask for protobuf's numbers in place of the names.
var modalities = func() map[string][3]string {
	image := [3]string{pricing.InputImage, pricing.CachedImage, pricing.OutputImage}
	video := [3]string{pricing.InputVideo, pricing.CachedVideo, pricing.OutputVideo}
	audio := [3]string{pricing.InputAudio, pricing.CachedAudio, pricing.OutputAudio}
	return map[string][3]string{
		"image": image, "2": image, "video": video, "3": video, "audio": audio, "4": audio, "document": image, "5": image,
	}
}()

// readModalities takes the lists that split the input, the cached input and the output, in that order.
func readModalities(f *fields, c pricing.Counts, count string, lists [3][]string) {
	for side, names := range lists {
		for _, list := range names {
			for entry := range f.each(list) {
				if counts, ok := modalities[strings.ToLower(entry.get("modality").String())]; ok {
					addCounts(c, pricing.Counts{counts[side]: entry.sum(count)})
				}
			}
		}
	}
}

func readGenerated(f *fields, u *Usage) {
	if f.last.Get("promptTokenCount").Num > 0 { // it is whole, and protobuf leaves out a count of 0
		f = &fields{last: f.last, garbled: f.garbled}
	}
	c := u.Counts
	c[pricing.Input], c[pricing.Cached] = f.sum("promptTokenCount", "toolUsePromptTokenCount"), f.sum("cachedContentTokenCount")
	c[pricing.Output], c[pricing.Reasoning] = f.sum("candidatesTokenCount", "thoughtsTokenCount"), f.sum("thoughtsTokenCount")
	if c[pricing.Input] == 0 { // a new cache has only a total
		c[pricing.Input] = max(f.sum("totalTokenCount")-c[pricing.Output], 0)
	}
	readModalities(f, c, "tokenCount", [3][]string{
		{"promptTokensDetails", "promptTokenDetails", "toolUsePromptTokensDetails"}, {"cacheTokensDetails"}, {"candidatesTokensDetails"},
	})
	u.Tier = strings.ToLower(f.get("serviceTier").Str)
	if tier, ok := strings.CutPrefix(f.get("trafficType").Str, "ON_DEMAND_"); ok {
		u.Tier = strings.ToLower(tier)
	}
}

func readInteraction(f *fields, u *Usage) {
	c := u.Counts
	c[pricing.Input], c[pricing.Cached] = f.sum("total_input_tokens", "total_tool_use_tokens"), f.sum("total_cached_tokens")
	c[pricing.Output], c[pricing.Reasoning] = f.sum("total_output_tokens", "total_thought_tokens"), f.sum("total_thought_tokens")
	readModalities(f, c, "tokens", [3][]string{
		{"input_tokens_by_modality", "tool_use_tokens_by_modality"}, {"cached_tokens_by_modality"}, {"output_tokens_by_modality"},
	})
}

// checkGoogleQuery refuses the parameters that filter an answer or change its format. It quotes no value: key is a secret.
func checkGoogleQuery(c *Call) error {
	if c.Header("x-goog-fieldmask") != "" {
		return errors.New("the header x-goog-fieldmask could hide the answer's usage: leave it out")
	}
	for name, value := range c.parameters {
		format, _, _ := strings.Cut(value, ";")
		switch name = strings.TrimPrefix(name, "$"); {
		case name == "fields", name == "callback":
			return fmt.Errorf("the query parameter %s could hide the answer's usage: leave it out", name)
		case name == "alt" && format != "json" && format != "sse":
			return errors.New("the query parameter alt could hide the answer's usage: it must be json or sse")
		}
	}
	return nil
}

var googleErrors = errorNames{"INVALID_ARGUMENT", "UNAUTHENTICATED", "PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "UNAVAILABLE"}

func wordForGoogle(d *Denial) { wordWithName(d, googleErrors.of(d.Status)) }

func wordWithName(d *Denial, name string) {
	d.Members = map[string]any{"error": map[string]any{"code": d.Status, "message": d.Message, "status": name}}
}

// wordForInteractions avoids 429 for a spent budget: this client retries that, whatever the headers say.
func wordForInteractions(d *Denial) {
	name := googleErrors.of(d.Status)
	if d.spent() {
		d.Status = http.StatusPaymentRequired
	}
	wordWithName(d, name)
}
