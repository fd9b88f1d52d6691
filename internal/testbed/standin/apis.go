package standin

import "maps"

// with returns a copy of base with more members.
func with(base, more object) object {
	o := maps.Clone(base)
	maps.Copy(o, more)
	return o
}

func chat(req request, item Item) reply {
	usage := object{
		"prompt_tokens": item.Input, "completion_tokens": item.Output, "total_tokens": item.Input + item.Output,
		"prompt_tokens_details": object{"cached_tokens": item.Cached},
	}
	chunk := object{"id": "chatcmpl-1", "object": "chat.completion.chunk", "created": 0, "model": item.Model}
	choice := object{"index": 0, "finish_reason": "stop"}
	r := reply{whole: with(chunk, object{
		"object": "chat.completion", "usage": usage,
		"choices": []object{with(choice, object{"message": object{"role": "assistant", "content": Answer}})},
	})}
	if req.StreamOptions.IncludeUsage {
		chunk["usage"] = nil
	}
	for _, part := range answerParts {
		r.events = append(r.events, with(chunk, object{"choices": []object{{"index": 0, "delta": object{"content": part}}}}))
	}
	r.events = append(r.events, with(chunk, object{"choices": []object{with(choice, object{"delta": object{}})}}))
	if req.StreamOptions.IncludeUsage {
		r.events = append(r.events, with(chunk, object{"choices": []object{}, "usage": usage}))
	}
	r.events = append(r.events, nil)
	return r
}

func responses(_ request, item Item) reply {
	started := object{
		"id": "resp_1", "object": "response", "created_at": 0, "model": item.Model, "status": "in_progress",
		"output": []object{}, "error": nil, "usage": nil, "parallel_tool_calls": false, "tool_choice": "none", "tools": []object{},
	}
	r := reply{whole: with(started, object{
		"status": "completed",
		"output": []object{{
			"id": "msg_1", "type": "message", "role": "assistant", "status": "completed",
			"content": []object{{"type": "output_text", "text": Answer, "annotations": []object{}}},
		}},
		"usage": object{
			"input_tokens": item.Input, "output_tokens": item.Output, "total_tokens": item.Input + item.Output,
			"input_tokens_details":  object{"cached_tokens": item.Cached, "cache_write_tokens": 0},
			"output_tokens_details": object{"reasoning_tokens": 0},
		},
	})}
	r.events = append(r.events, object{"type": "response.created", "response": started})
	for _, part := range answerParts {
		r.events = append(r.events, object{
			"type": "response.output_text.delta", "item_id": "msg_1", "output_index": 0, "content_index": 0,
			"delta": part, "logprobs": []object{},
		})
	}
	r.events = append(r.events, object{"type": "response.completed", "response": r.whole})
	for i, event := range r.events {
		event["sequence_number"] = i
	}
	return r
}

func messages(_ request, item Item) reply {
	written := item.Input / 10
	usage := object{
		"input_tokens": item.Input - item.Cached - written, "output_tokens": 1,
		"cache_read_input_tokens": item.Cached, "cache_creation_input_tokens": written,
	}
	started := object{"id": "msg_1", "type": "message", "role": "assistant", "model": item.Model, "content": []object{}, "usage": usage}
	output := object{"output_tokens": item.Output}
	r := reply{whole: with(started, object{
		"content": []object{{"type": "text", "text": Answer}}, "stop_reason": "end_turn", "usage": with(usage, output),
	})}
	r.events = append(r.events,
		object{"type": "message_start", "message": started},
		object{"type": "content_block_start", "index": 0, "content_block": object{"type": "text", "text": ""}})
	for _, part := range answerParts {
		r.events = append(r.events, object{"type": "content_block_delta", "index": 0, "delta": object{"type": "text_delta", "text": part}})
	}
	r.events = append(r.events,
		object{"type": "content_block_stop", "index": 0},
		object{"type": "message_delta", "delta": object{"stop_reason": "end_turn"}, "usage": output},
		object{"type": "message_stop"})
	return r
}
