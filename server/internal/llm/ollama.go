package llm

import "github.com/quotaweir/quotaweir/internal/pricing"

var (
	// Other servers have these paths too, with OpenAI's caps.
	ollamaChat = &dialect{
		vendor: "ollama", caps: append([]string{"options.num_predict"}, openAICaps...), copies: openAICopies, uncapped: usualAnswer,
		word: wordForOllama,
	}
	ollamaEmbed = &dialect{vendor: "ollama", word: wordForOllama}
)

var ollama = family{
	routes: []route{
		{"/api/chat", Paid, ollamaChat}, {"/api/generate", Paid, ollamaChat},
		{"/api/embed", Paid, ollamaEmbed}, {"/api/embeddings", Paid, ollamaEmbed}, {"/api/show", Free, ollamaEmbed},
	},
	members: map[string]role{
		"prompt_eval_count": isCount, "prompt_eval_cached_count": isCount, "eval_count": isCount,
		"message.content": isText, "message.thinking": isText, "response": isText, "thinking": isText,
	},
	shapes: []shape{{[]string{"prompt_eval_count", "eval_count"}, func(f *fields, u *Usage) {
		c := u.Counts
		c[pricing.Input], c[pricing.Cached] = f.sum("prompt_eval_count"), f.sum("prompt_eval_cached_count")
		c[pricing.Output] = f.sum("eval_count")
	}}},
}

func wordForOllama(d *Denial) { d.Members = map[string]any{"error": d.Message} }
