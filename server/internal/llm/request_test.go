package llm

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/pricing"
)

// post returns the head of a request with a body. headers are names and values in turn.
func post(target string, headers ...string) Head {
	return Head{Method: "POST", Target: target, Header: func(name string) string {
		if i := slices.Index(headers, name); i >= 0 {
			return headers[i+1]
		}
		return ""
	}}
}

var chat = post("/v1/chat/completions")

func mustParse(t *testing.T, head Head, body string) *Request {
	t.Helper()
	r, err := Route(head).Parse([]byte(body))
	if err != nil {
		t.Fatalf("%s: %.200s: %v", head.Target, body, err)
	}
	return r
}

// tokensOf is the three counts that every usage has.
type tokensOf struct{ Input, Cached, Output int64 }

func three(u Usage) tokensOf {
	return tokensOf{u.Counts[pricing.Input].Whole(), u.Counts[pricing.Cached].Whole(), u.Counts[pricing.Output].Whole()}
}

func TestEstimate(t *testing.T) {
	for _, c := range []struct {
		body    string
		want    tokensOf
		guessed bool
	}{
		{`{}`, tokensOf{Input: 1, Output: 1024}, true},
		{`{"max_tokens":50}`, tokensOf{Input: 5, Output: 50}, false},
		{`{"max_output_tokens":5e1}`, tokensOf{Input: 7, Output: 50}, false},
		{`{"max_tokens":1,"max_completion_tokens":900}`, tokensOf{Input: 11, Output: 900}, false},
		{`{"max_tokens":10,"n":3}`, tokensOf{Input: 6, Output: 30}, false},
		{`{"max_tokens":10,"n":2,"best_of":5}`, tokensOf{Input: 9, Output: 50}, false},
		{`{"n":2}`, tokensOf{Input: 2, Output: 2048}, true},
		{`{"max_tokens":10,"n":-3}`, tokensOf{Input: 6, Output: 10}, false},
		{`{"max_tokens":null}`, tokensOf{Input: 5, Output: 1024}, true},
		{`{"max_tokens":0}`, tokensOf{Input: 4, Output: 1024}, true},
		{`{"max_tokens":-1}`, tokensOf{Input: 5, Output: 1024}, true},
		{`{"max_tokens":1e999,"n":1e999}`, tokensOf{Input: 8, Output: maxTokens}, false},
		{`{"max_t\u006fkens":9000}`, tokensOf{Input: 6, Output: 9000}, false},
		{`{"a":{"max_tokens":1}}`, tokensOf{Input: 6, Output: 1024}, true},
	} {
		if e := mustParse(t, chat, c.body).Estimate(); three(e.Usage) != c.want || e.Guessed != c.guessed {
			t.Errorf("%s: %+v, guessed %v; want %+v, %v", c.body, e.Counts, e.Guessed, c.want, c.guessed)
		}
	}
}

var refused = map[string]string{
	``:                                  "not valid JSON",
	`model=a`:                           "not valid JSON",
	`{"model":"a","messages":[`:         "cut off",
	`{"model":"a"}{"model":"b"}`:        "not valid JSON",
	"\ufeff" + `{"model":"a"}`:          "not valid JSON",
	`[{"model":"a"}]`:                   "not a JSON object",
	`{"model":"a","model":"b"}`:         `"model" twice`,
	`{"model":"a","mod\u0065l":"b"}`:    `"model" twice`,
	`{"model":"a","Model":"b"}`:         `"model" twice`,
	`{"MODEL":"b"}`:                     `spells "model" as "MODEL"`,
	`{"model":["a"]}`:                   `"model" in the request body is not a string`,
	`{"stream":false,"stream":true}`:    `"stream" twice`,
	`{"ſtream":true}`:                   `spells "stream"`,
	`{"stream":"true"}`:                 "not true or false",
	`{"stream":1}`:                      "not true or false",
	`{"max_tokens":1,"max_tokens":900}`: `"max_tokens" twice`,
	`{"max_to\u212aens":900}`:           `spells "max_tokens"`,
	`{"max_tokens":"900"}`:              "not a number",
	`{"N":9}`:                           `spells "n"`,
	`{"stream_options":[]}`:             "not an object",

	`{"stream_options":{},"Stream_Options":{}}`:                       `"stream_options" twice`,
	`{"stream_options":{"include_usage":true,"include_usage":false}}`: `"include_usage" twice`,
	`{"stream_options":{"include_usage":true,"Include_usage":false}}`: `"include_usage" twice`,
	`{"stream_options":{"include_usage":"no"}}`:                       "not true or false",
}

func TestBodiesThatParsersReadDifferentlyAreRefused(t *testing.T) {
	check := func(head Head, body, want string) {
		t.Helper()
		if _, err := Route(head).Parse([]byte(body)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80s: error %v, want one with %s", body, err, want)
		}
	}
	for body, want := range refused {
		check(chat, body, want)
	}
	check(chat, `{"a":`+strings.Repeat("[", 1<<20), "not valid JSON")
	check(post("/", "content-encoding", "gzip"), `{}`, "compressed")
	check(post("/", "content-encoding", "identity, BR"), `{}`, "compressed")
	check(post("/", "content-type", "Multipart/form-data; boundary=x"), `{}`, "multipart")
	mustParse(t, post("/", "content-encoding", "identity"), `{}`)
}

var rewrites = []struct{ body, want string }{
	{`{"model":"big"}`, `{"model":"small"}`},
	{`{}`, `{"model":"small"}`},
	{`{"model":null,"a":1}`, `{"model":"small","a":1}`},
	{
		" \n{ \"seed\":12345678901234567890, \"t\":1.0, \"x\":{\"model\":\"big\"},\t\"mod\\u0065l\" : \"b\\u0069g\" , \"s\":\"\\\"model\\\":\\ud83d <é>\" }\n",
		" \n{ \"seed\":12345678901234567890, \"t\":1.0, \"x\":{\"model\":\"big\"},\t\"mod\\u0065l\" : \"small\" , \"s\":\"\\\"model\\\":\\ud83d <é>\" }\n",
	},
	{`{"stream":true}`, `{"stream":true,"model":"small","stream_options":{"include_usage":true}}`},
	{`{"stream_options":null,"stream":true,"model":"big"}`, `{"stream_options":{"include_usage":true},"stream":true,"model":"small"}`},
	{`{"model":"small","stream":true,"stream_options":{ }}`, `{"model":"small","stream":true,"stream_options":{ "include_usage":true}}`},
	{`{"model":"small","stream":true,"stream_options":{"a":1}}`, `{"model":"small","stream":true,"stream_options":{"a":1,"include_usage":true}}`},
	{`{"model":"small","stream":true,"stream_options": {"include_usage": false ,"a":1}}`, `{"model":"small","stream":true,"stream_options": {"include_usage": true ,"a":1}}`},
	{`{"model":"small","stream":true,"stream_options":{"include_usage":true}}`, ""},
	{`{"model":"small","stream":false}`, ""},
}

func TestRewriteLeavesEveryOtherByte(t *testing.T) {
	for _, c := range rewrites {
		if got := mustParse(t, chat, c.body).Rewrite(Changes{Model: "small", AskUsage: true}).Body; string(got) != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.body, got, c.want)
		}
	}
}

func TestOnlyChatStreamsAreAskedForUsage(t *testing.T) {
	for target, want := range map[string]bool{
		"/v1/chat/completions": true,
		"/v1/completions":      true,
		"/openai/deployments/a/chat/completions?api-version=1": true,
		"/v1/chat/%63ompletions/":                              true,
		"/v1/chat%2fCompletions;a=b":                           true,
		"/v1/messages/../chat//completions/.":                  true,
		"/%zz/../v1/chat/%63ompletions":                        true,
		"/v1/messages":                                         false,
		"/v1/responses?a=/completions":                         false,
	} {
		if got := mustParse(t, post(target), `{"stream":true}`).LacksUsage(); got != want {
			t.Errorf("%s: %v, want %v", target, got, want)
		}
	}
}

// FuzzRequest holds the reader to encoding/json, which ignores letter case and takes the last of two names.
func FuzzRequest(f *testing.F) {
	for body := range refused {
		f.Add([]byte(body))
	}
	for _, c := range rewrites {
		f.Add([]byte(c.body))
	}
	const model = "a \"new\"\\ <model>\n"
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := Route(chat).Parse(body)
		if err != nil {
			return
		}
		var upstream struct {
			Model   string
			Stream  bool
			Options struct {
				Usage bool `json:"include_usage"`
			} `json:"stream_options"`
		}
		rewritten := r.Rewrite(Changes{Model: model, AskUsage: true}).Body
		if rewritten == nil {
			rewritten = body
		}
		if err := json.Unmarshal(rewritten, &upstream); err != nil || upstream.Model != model || upstream.Stream && !upstream.Options.Usage {
			t.Fatalf("%s became %s, read as %+v, %v", body, rewritten, upstream, err)
		}
		if before, after := otherMembers(t, body), otherMembers(t, rewritten); !reflect.DeepEqual(before, after) {
			t.Fatalf("%s became %s", body, rewritten)
		}
	})
}

func otherMembers(t *testing.T, body []byte) map[string]json.RawMessage {
	t.Helper()
	var members map[string]json.RawMessage
	if err := json.NewDecoder(bytes.NewReader(body)).Decode(&members); err != nil {
		t.Fatal(err)
	}
	delete(members, "model")
	delete(members, "stream_options")
	return members
}
