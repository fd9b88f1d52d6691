// Package llm reads calls to LLM APIs: what a request may cost, and what its answer says it did cost.
//
// A dialect is one provider's way of saying these things, and has a file of its name. The other files know no
// provider: route.go and request.go read a request by its dialect's row, the framings (events.go, objects.go,
// frames.go) cut an answer into JSON objects, scanner.go picks members out of those, and tally.go sums them up.
package llm

import "slices"

// dialect says where one API's requests put what their price depends on.
type dialect struct {
	// vendor is the catalogue's name for the provider whose API it is.
	vendor string
	// modelAfter, if set, is what comes before the model in the path. The body then does not name it.
	modelAfter string
	// modelPrefix is what may come before the model's name in the body.
	modelPrefix string

	// caps bound each answer, copies ask for several, and each entry of prompts has answers of its own. They are dotted paths.
	caps, copies []string
	prompts      string
	// uncapped is the estimate of an answer with no cap, or 0 if the API writes no tokens.
	uncapped int64
	// measure, if set, adds to an estimate what is billed by another measure than tokens.
	measure func(*Request, *Usage)
	// freeWithout, if set, are the members without which a request asks for no work.
	freeWithout []string

	// protoJSON allows protobuf's other spellings of names and numbers, and form a multipart body.
	protoJSON, form bool
	// asksUsage says that a stream has usage only under stream_options.include_usage.
	asksUsage bool
	// fixedModel says that the body names the model in more places than a fallback would change.
	fixedModel bool
	// wraps says that the answer is another vendor's, whose name for the model is less exact than the request's.
	wraps bool

	// check, if set, refuses a request that would hide its usage.
	check func(*Call) error
	// word puts a denial as the API's clients read it.
	word func(*Denial)
}

// route is the end of a path, in lower case, and what a request with a body does there.
type route struct {
	suffix  string
	kind    Kind
	dialect *dialect
}

// family is all that one provider's file declares.
type family struct {
	routes []route
	// stores are the segments of paths under which things are kept, not computed.
	stores []route
	// polled is what comes before the id of work in the background, in the path that fetches it.
	polled []string
	// members are dotted paths in an answer, through any lists, and what each holds.
	members map[string]role
	// events says what the types of a stream's events mean.
	events map[string]meaning
	// shapes are the forms of its usage.
	shapes []shape
}

// The first route and the first shape that fit apply. An answer is read by what it holds and
// not by its request's path, since gateways translate between APIs and serve them at any path.
var families = []family{cohere, ollama, bedrock, gemini, openAI, anthropic}

func gather[T any](part func(family) []T) (all []T) {
	for _, f := range families {
		all = slices.Concat(all, part(f))
	}
	return all
}
