package standin

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"regexp"
)

// streamsByPath are the APIs that name the model in the path.
var streamsByPath = map[*regexp.Regexp]func(http.ResponseWriter, Item){
	regexp.MustCompile(`^/v1(?:beta)?/models/(.+):streamGenerateContent$`): writeGemini,
	regexp.MustCompile(`^/model/(.+)/converse-stream$`):                    writeConverse,
}

func writeGemini(w http.ResponseWriter, item Item) {
	var events []object
	for i, part := range answerParts {
		candidate := object{"content": object{"role": "model", "parts": []object{{"text": part}}}}
		usage := object{"promptTokenCount": item.Input}
		if thought := item.Output / 2; i == len(answerParts)-1 {
			candidate["finishReason"] = "STOP"
			usage = with(usage, object{
				"cachedContentTokenCount": item.Cached, "candidatesTokenCount": item.Output - thought, "thoughtsTokenCount": thought,
			})
		}
		events = append(events, object{"candidates": []object{candidate}, "usageMetadata": usage, "modelVersion": item.Model})
	}
	writeEvents(w, events)
}

func writeConverse(w http.ResponseWriter, item Item) {
	w.Header().Set("Content-Type", "application/vnd.amazon.eventstream")
	send := func(event string, payload object) {
		text, _ := json.Marshal(payload) // maps, strings and numbers always encode
		_, _ = io.WriteString(w, Frame("event", event, string(text)))
		_ = http.NewResponseController(w).Flush() // the client may have left
	}
	send("messageStart", object{"role": "assistant"})
	for _, part := range answerParts {
		send("contentBlockDelta", object{"contentBlockIndex": 0, "delta": object{"text": part}})
	}
	send("messageStop", object{"stopReason": "end_turn"})
	send("metadata", object{"usage": object{
		"inputTokens": item.Input - item.Cached, "cacheReadInputTokens": item.Cached, "outputTokens": item.Output,
		"totalTokens": item.Input + item.Output,
	}})
}

// Frame returns one frame of an AWS event stream. messageType is "event", unless the frame ends the stream with an error.
func Frame(messageType, eventType, payload string) string {
	header := func(name, value string) string {
		return fmt.Sprintf("%c%s\x07\x00%c%s", len(name), name, len(value), value)
	}
	headers := header(":event-type", eventType) + header(":message-type", messageType)
	var b []byte
	for _, length := range [...]int{16 + len(headers) + len(payload), len(headers)} {
		b = binary.BigEndian.AppendUint32(b, uint32(length))
	}
	b = append(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)), headers+payload...)
	return string(binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b)))
}
