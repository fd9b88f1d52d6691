package llm

import (
	"net/http"
	"strconv"

	"github.com/quotaweir/quotaweir/internal/pricing"
)

var (
	converse = &dialect{
		vendor: "aws", modelAfter: "/model/", uncapped: usualAnswer, word: wordForAWS,
		caps: []string{"inferenceConfig.maxTokens", "additionalModelRequestFields.max_tokens"},
	}
	// The body of an invocation is in its model's vendor's own format.
	invoke = &dialect{
		vendor: "aws", modelAfter: "/model/", uncapped: usualAnswer, wraps: true, word: wordForAWS,
		caps: []string{
			"max_tokens", "max_completion_tokens", "max_tokens_to_sample", "max_gen_len", "maxTokens",
			"textGenerationConfig.maxTokenCount", "inferenceConfig.maxTokens", "inferenceConfig.max_new_tokens",
		},
		copies: []string{"n", "num_generations", "numResults"},
	}
)

var bedrock = family{
	routes: []route{
		{"/converse", Paid, converse}, {"/converse-stream", Paid, converse},
		{"/invoke", Paid, invoke}, {"/invoke-with-response-stream", Paid, invoke}, {"/count-tokens", Free, converse},
		{"/model-invocation-job", Batch, converse}, {"/async-invoke", Batch, converse},
		{"/invoke-with-bidirectional-stream", Socket, invoke},
	},
	members: map[string]role{
		"serviceTier.type": isTier, "trace.promptRouter.invokedModelId": isModel,
		"delta.reasoningContent.text": isText, "delta.toolUse.input": isText,
		"bytes": isPacked, "amazon-bedrock-invocationMetrics": isSpareUsage, "metadata.usage": isEventUsage,
		"contentBlockDelta.delta.text": isText, "generation": isText, "outputText": isText, "outputs.text": isText, "completion": isText,
	},
	shapes: []shape{
		{[]string{"inputTokens"}, func(f *fields, u *Usage) { readBedrock(f, u, "inputTokens", "outputTokens") }},
		{[]string{"inputTokenCount"}, func(f *fields, u *Usage) { readBedrock(f, u, "inputTokenCount", "outputTokenCount") }},
	},
}

func readBedrock(f *fields, u *Usage, input, output string) {
	c := u.Counts
	c[pricing.Cached] = f.most("cacheReadInputTokens", "cacheReadInputTokenCount")
	c[pricing.CacheWrite] = f.most("cacheWriteInputTokens", "cacheWriteInputTokenCount")
	c[pricing.Input], c[pricing.Output] = f.sum(input)+c[pricing.Cached]+c[pricing.CacheWrite], f.sum(output)
	for entry := range f.each("cacheDetails") {
		if name, ok := map[string]string{"5m": pricing.CacheWrite5m, "1h": pricing.CacheWrite1h}[entry.get("ttl").Str]; ok {
			addCounts(c, pricing.Counts{name: entry.sum("inputTokens")})
		}
	}
}

// usageInHeaders returns an invocation's counts in the form that its stream would give them, or nil.
func usageInHeaders(header func(string) string) (usage []byte) {
	for _, h := range [...][2]string{
		{"x-amzn-bedrock-input-token-count", "inputTokenCount"},
		{"x-amzn-bedrock-output-token-count", "outputTokenCount"},
		{"x-amzn-bedrock-cache-read-input-token-count", "cacheReadInputTokenCount"},
		{"x-amzn-bedrock-cache-write-input-token-count", "cacheWriteInputTokenCount"},
	} {
		if n, err := strconv.ParseUint(header(h[0]), 10, 64); err == nil {
			usage = appendCount(usage, h[1], strconv.AppendUint(nil, n, 10))
		} else if usage == nil {
			break
		}
	}
	return usage
}

var awsErrors = errorNames{
	"ValidationException", "UnrecognizedClientException", "AccessDeniedException", "ThrottlingException", "ServiceUnavailableException",
}

// wordForAWS avoids 429 for a spent budget: the SDKs retry that, whatever the headers say.
func wordForAWS(d *Denial) {
	name := awsErrors.of(d.Status)
	if d.spent() {
		d.Status, name = http.StatusBadRequest, "ServiceQuotaExceededException"
	}
	d.Members, d.Headers = map[string]any{"message": d.Message}, append(d.Headers, [2]string{"x-amzn-errortype", name})
}
