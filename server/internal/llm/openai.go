package llm

import (
	"encoding/binary"
	"unicode/utf8"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
)

// deployments comes before the customer's own name for a model on Azure. That name decides, and not the body's.
const deployments = "/openai/deployments/"

var (
	openAICaps   = []string{"max_tokens", "max_completion_tokens", "max_output_tokens"}
	openAICopies = []string{"n", "best_of"}

	// compatible is also the dialect of a path that no route has.
	compatible = &dialect{vendor: "openai", caps: openAICaps, copies: openAICopies, uncapped: usualAnswer, word: wordForOpenAI}

	completions = &dialect{
		vendor: "openai", caps: openAICaps, copies: openAICopies, prompts: "prompt", uncapped: usualAnswer, asksUsage: true,
		word: wordForOpenAI,
	}
	embeddings     = &dialect{vendor: "openai", word: wordForOpenAI}
	transcriptions = &dialect{vendor: "openai", form: true, measure: measureRecording, word: wordForOpenAI}
	speech         = &dialect{vendor: "openai", measure: measureScript, word: wordForOpenAI}

	images = &dialect{
		vendor: "openai", copies: []string{"n"}, uncapped: largestImage, form: true, measure: measurePictures, word: wordForOpenAI,
	}
	// A conversation is only storage to OpenAI, but Mistral answers in one.
	conversations = &dialect{
		vendor: "openai", caps: []string{"completion_args.max_tokens"}, uncapped: usualAnswer,
		freeWithout: []string{"model", "agent_id", "inputs", "from_entry_id", "messages"}, word: wordForOpenAI,
	}
)

var openAI = family{
	routes: []route{
		{"/completions", Paid, completions}, {"/responses", Paid, compatible}, {"/responses/compact", Paid, compatible},
		{"/embeddings", Paid, embeddings}, {"/multimodalembeddings", Paid, embeddings}, {"/ocr", Paid, embeddings},
		{"/images/generations", Paid, images}, {"/images/edits", Paid, images}, {"/images/variations", Paid, images},
		{"/audio/transcriptions", Paid, transcriptions}, {"/audio/translations", Paid, transcriptions}, {"/audio/speech", Paid, speech},
		{"/responses/input_tokens", Free, compatible}, {"/moderations", Free, compatible},
		{"/tokenize", Free, compatible}, {"/detokenize", Free, compatible}, {"/cancel", Free, compatible},
		{"/batches", Batch, compatible}, {"/batch/jobs", Batch, compatible},
		{"/realtime", Socket, compatible}, {"/realtime/calls", Socket, compatible},
	},
	stores: []route{
		{"/files", Free, compatible}, {"/uploads", Free, compatible}, {"/vector_stores", Free, compatible},
		{"/containers", Free, compatible}, {"/skills", Free, compatible}, {"/conversations", Paid, conversations},
	},
	polled: []string{"/responses/"},
	members: map[string]role{
		"usage": isUsage, "model": isModel, "service_tier": isTier, "id": isID, "status": isStatus, "type": isType, "error": isError,
		"choices": isAnswers, "choices.finish_reason": isEnd, "choices.text": isText,
		"choices.delta.content": isText, "choices.delta.refusal": isText, "choices.delta.tool_calls.function.arguments": isText,
		"choices.delta.function_call.arguments": isText, "choices.delta.audio.transcript": isText,

		"output": isAnswers, "output.type": isCall, "item.type": isStartedCall, "delta": isText,
		"response.usage": isEventUsage, "response.model": isModel, "response.service_tier": isTier, "response.id": isID,
		"response.output.type": isCall,

		// Compatible servers: thinking, Groq's and Moonshot's streams, Mistral's OCR, and a verbose transcript.
		"choices.delta.reasoning": isText, "choices.delta.reasoning_content": isText,
		"choices.delta.content.text": isText, "choices.delta.content.thinking.text": isText,
		"x_groq.usage": isEventUsage, "choices.usage": isEventUsage, "usage_info": isSpareUsage, "duration": isCount,
	},
	events: map[string]meaning{
		"error": fails, "response.created": waits, "response.queued": waits, "response.in_progress": waits,
		"response.output_item.added": opens, "response.failed": failsAndEnds, "response.completed": ends, "response.incomplete": ends,
		"transcript.text.done": ends, "speech.audio.done": ends,
	},
	shapes: []shape{
		{[]string{"prompt_tokens"}, readChat},
		{[]string{"input_tokens_details", "input_token_details"}, readResponses},
		{[]string{"seconds", "duration"}, func(f *fields, u *Usage) { u.Counts[pricing.Seconds] = f.most("seconds", "duration") }},
		{[]string{"pages_processed"}, func(f *fields, u *Usage) { u.Counts[pricing.Pages] = f.sum("pages_processed") }},
	},
}

// billedCalls are the types of the items of a response that have a price each.
var billedCalls = [...][2]string{{"web_search_call", pricing.WebSearches}, {"file_search_call", pricing.StorageSearches}}

func readChat(f *fields, u *Usage) {
	const in, out = "prompt_tokens_details.", "completion_tokens_details."
	c := u.Counts
	c[pricing.Input] = f.sum("prompt_tokens")
	c[pricing.Cached] = f.most(in+"cached_tokens", "cached_tokens", "prompt_cache_hit_tokens", "cache_read_input_tokens")
	c[pricing.CacheWrite] = f.most(in+"cache_write_tokens", "cache_creation_input_tokens")
	c[pricing.InputAudio] = f.sum(in + "audio_tokens")
	c[pricing.Seconds] = f.sum("prompt_audio_seconds")
	// Gemini and xAI count thinking only in the total. Perplexity has counts of its own beside the output.
	c[pricing.Output] = max(f.sum("completion_tokens"), f.sum("total_tokens")-c[pricing.Input])
	if cited := f.sum("citation_tokens"); cited > 0 {
		c[pricing.Citations], c[pricing.Output] = cited, f.sum("completion_tokens", "citation_tokens", "reasoning_tokens")
	}
	c[pricing.OutputAudio] = f.sum(out + "audio_tokens")
	c[pricing.OutputImage] = f.sum(out + "image_tokens")
	c[pricing.Reasoning] = f.most(out+"reasoning_tokens", "reasoning_tokens")
	c[pricing.WebSearches] = f.sum("num_search_queries")
	readOwnCost(f, u)
}

// readResponses reads images and transcripts too.
func readResponses(f *fields, u *Usage) {
	const in, out = "input_tokens_details.", "output_tokens_details."
	c := u.Counts
	c[pricing.Input], c[pricing.Output] = f.sum("input_tokens"), f.sum("output_tokens")
	c[pricing.Cached] = f.most(in+"cached_tokens", in+"cache_read_input_tokens")
	c[pricing.CacheWrite] = f.sum(in + "cache_write_tokens")
	c[pricing.InputAudio] = f.most(in+"audio_tokens", "input_token_details.audio_tokens")
	c[pricing.InputImage] = f.sum(in + "image_tokens")
	c[pricing.OutputImage] = f.sum(out + "image_tokens")
	c[pricing.Reasoning] = f.sum(out + "reasoning_tokens")
	readOwnCost(f, u)
}

// readOwnCost takes OpenRouter's figure. With the customer's own key that is only OpenRouter's fee.
func readOwnCost(f *fields, u *Usage) {
	if cost, ok := f.money("cost"); ok && !f.get("is_byok").Bool() {
		u.Counts[pricing.ProviderCost] = cost
	}
}

var openAIErrors = errorNames{"invalid_request_error", "authentication_error", "permission_error", "rate_limit_error", "api_error"}

// wordForOpenAI suits Anthropic's clients too.
func wordForOpenAI(d *Denial) {
	d.Members = map[string]any{
		"error": map[string]any{"message": d.Message, "type": openAIErrors.of(d.Status), "param": nil, "code": d.Reason},
	}
}

const (
	// largestImage is the output tokens of one picture at the greatest size and quality.
	largestImage = 6240
	// speechBytes is a second of compressed speech, at the low end of what is usual.
	speechBytes = 4000
	// A second of speech is about this many tokens as sound, and as words. A character that is read out makes about two of sound.
	soundTokens, wordTokens, spokenTokens = 17, 4, 2
)

// measureRecording estimates a transcript by the length of its recording.
func measureRecording(r *Request, u *Usage) {
	var seconds int64
	for _, file := range r.files() {
		perSecond := bytesPerSecond(file)
		seconds += (int64(len(file)) + perSecond - 1) / perSecond
	}
	if seconds > 0 {
		u.Counts[pricing.Seconds] = whole(seconds)
		u.Counts[pricing.Input], u.Counts[pricing.Output] = whole(seconds*soundTokens), whole(seconds*wordTokens)
	}
}

// bytesPerSecond goes by a WAV's samples, as a decoder does. The byte rate in its header is the caller's to write, and unchecked.
func bytesPerSecond(file string) int64 {
	const (
		pcm, float, aLaw, muLaw, extensible = 1, 3, 6, 7, 0xFFFE
		most                                = 192_000 // 48 kHz in stereo
	)
	if len(file) < 46 || file[:4] != "RIFF" || file[8:16] != "WAVEfmt " {
		return speechBytes
	}
	short := func(at int) int64 { return int64(binary.LittleEndian.Uint16([]byte(file[at : at+2]))) }
	format, channels, sampleRate, block, bits := short(20), short(22), short(24)|short(26)<<16, short(32), short(34)
	if format == extensible {
		format = short(44)
	}
	switch format {
	case pcm, float:
	case aLaw, muLaw:
		bits = 8
	default:
		return speechBytes
	}
	return min(max(sampleRate*min(block, channels*bits/8), speechBytes), most)
}

// measurePictures says that the output is a picture, whose tokens cost more than those of text.
func measurePictures(_ *Request, u *Usage) { u.Counts[pricing.OutputImage] = u.Counts[pricing.Output] }

// measureScript counts the characters to be read out, since the answer may be bare sound.
func measureScript(r *Request, u *Usage) {
	characters := amount.Amount(utf8.RuneCountInString(r.body.get("input").Str)) * amount.One
	u.Counts[pricing.Characters], u.Counts[pricing.Output] = characters, characters*spokenTokens
}
