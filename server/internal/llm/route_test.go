package llm

import (
	"bytes"
	"io"
	"mime/multipart"
	"strings"
	"testing"
)

func TestKindsOfCall(t *testing.T) {
	for want, requests := range map[Kind][]string{
		Free: {
			"GET /v1/models", "GET /v1/responses/r", "DELETE /v1/files/f", "GET /v1/batches", "POST /v1/files", "POST /upload/v1beta/files",
			"POST /v1/messages/count_tokens?beta=true", "POST /v1/responses/input_tokens", "POST /v1beta/models/g:countTokens",
			"POST /model/m/count-tokens", "POST /v1/projects/p/publishers/anthropic/models/count-tokens:rawPredict",
			"POST /v1/vector_stores/v/file_batches", "EMPTY /v1/responses/r/cancel", "EMPTY /v1/batches/b/cancel", "EMPTY /v1/conversations",
		},
		Paid: {
			"POST /anything", "EMPTY /v1/chat/completions", "POST /v1/chat/completions?a=/files", "POST /v1/chat/completions#/files",
			"POST /v1/files/../chat/completions", "POST /v1/chat/completions/../../files", "POST /v1/chat/completions/files",
			"POST /v1/chat/completions;/messages/count_tokens", "POST /v1/chat/completions%3F/files", "POST /v1/responses/r/cancel",
			"POST /openai/deployments/files/chat/completions", "POST /model/files/converse", "SOCKET /notifications",
		},
		Batch: {
			"POST /v1/batches", "POST /v1/messages/%62atches/", "POST /v1beta/models/g:batchGenerateContent",
			"POST /v1/projects/p/batchPredictionJobs", "POST /model-invocation-job",
		},
		Socket: {
			"SOCKET /v1/realtime?model=m", "SOCKET /v1/responses", "SOCKET /openai/realtime/translations",
			"SOCKET /ws/google.ai.generativelanguage.v1beta.GenerativeService.BidiGenerateContent", "POST /model/m/invoke-with-bidirectional-stream",
		},
	} {
		for _, request := range requests {
			method, target, _ := strings.Cut(request, " ")
			head := post(target)
			head.Empty, head.Tunnel = method != "POST", method == "SOCKET"
			if method == "GET" || method == "DELETE" {
				head.Method = method
			}
			if got := Route(head).Kind; got != want {
				t.Errorf("%s is of kind %d, want %d", request, got, want)
			}
		}
	}
	for body, want := range map[string]bool{`{"metadata":{}}`: true, `{"inputs":"hello"}`: false} {
		if mustParse(t, post("/v1/conversations"), body).Free() != want {
			t.Errorf("the conversation %s is not free: %v", body, want)
		}
	}
}

const (
	geminiPath = "/v1beta/models/g:generateContent"
	formType   = "multipart/form-data; boundary=B"
)

func part(name, value string) string {
	return "--B\r\nContent-Disposition: form-data; name=" + name + "\r\n\r\n" + value + "\r\n"
}

func headFor(target, body string) Head {
	if strings.HasPrefix(body, "--B") {
		return post(target, "content-type", formType)
	}
	return post(target)
}

func TestEachDialectsEstimate(t *testing.T) {
	blob := strings.Repeat("QUJD", 500_000)
	for _, c := range [][3]string{
		{"/openai/deployments/mine/chat/completions", `{"model":"m","max_tokens":5}`, "input=7 output=5 mine"},
		{"/openai/v1/responses", `{"model":"m","service_tier":"priority"}`, "input=10 output=1024 m priority"},
		{"/v1/completions", `{"prompt":["a",[1,2],"c"],"n":2,"max_tokens":5}`, "input=12 output=30"},
		{"/v1/completions", `{"prompt":[1,2,3],"max_tokens":5}`, "input=9 output=5"},
		{"/v1/embeddings", `{"model":"m"}`, "input=4 m"},
		{"/v1/images/generations", `{"n":2}`, "input=2 output_image=12480 output=12480"},
		{"/v1/audio/speech", `{"input":"héllo"}`, "input_characters=5 input=5 output=10"},
		{geminiPath, `{"model":"m","generationConfig":{"maxOutputTokens":5,"candidateCount":3}}`, "input=19 output=15 g"},
		{geminiPath + "?%24alt=json%3Benum-encoding%3Dint", `{"generation_config":{"max_output_tokens":"1e2","candidateCount":2.0}}`, "input=18 output=200 g"},
		{"/v1/projects/p/publishers/anthropic/models/c@1:streamRawPredict", `{"max_tokens":5}`, "input=4 output=5 c@1"},
		{"/v1beta/cachedContents", `{"model":"models/g"}`, "input=5 g"},
		{"/model/arn%3Aaws%3Aprofile%2Fa.b/converse", `{"inferenceConfig":{"maxTokens":5}}`, "input=9 output=5 arn:aws:profile/a.b"},
		{"//model/m/invoke-with-response-stream", `{"max_gen_len":5}`, "input=5 output=5 m"},
		{"/lambda/invoke", `{"model":"m"}`, "input=4 output=1024 m"},
		{"/api/chat", `{"options":{"num_predict":5}}`, "input=8 output=5"},
		{"/api/generate", `{"options":{"num_predict":-1}}`, "input=8 output=1024"},

		{"/v1/embeddings", `{"image_url":{"url":"data:image\/jpeg;base64,` + blob + `"}}`, "input=1606"},
		{"/v1/embeddings", `{"images" : ["/9j/` + blob + `","iVBOR` + blob + `"]}`, "input=3205"},
		{"/v1/embeddings", `{"source":{"data":"JVBER` + blob + `"}}`, "input=16006"},
		{"/v1/embeddings", `{"content":"` + blob + `"}`, "input=500004"},
		{"/v1/embeddings", `{"data":"` + blob + ` in words"}`, "input=500005"},
		{"/v1/audio/transcriptions", part("model", "w") + part(`file; filename="a.mp3"`, blob[:40_000]) + "--B--\r\n", "input_audio_seconds=10 input=170 output=40 w"},
		{"/v1/images/edits", part("n", "2") + part(`"image[]"; filename=a`, blob) + "--B--", "input=1605 output_image=12480 output=12480"},
	} {
		if got := show(mustParse(t, headFor(c[0], c[1]), c[1]).Estimate().Usage); got != c[2] {
			t.Errorf("%s %.80s: %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

var badForms = map[string]string{
	part("model", "a"): "cut off",
	part("model", "a") + part("model", "b") + "--B--":                                                "twice",
	part("model", "a") + part(`"model[]"`, "b") + "--B--":                                            "twice",
	part("Model", "a") + "--B--":                                                                     "spells",
	part("model; filename=a", "a") + "--B--":                                                         "not a string",
	part("a; name*=utf-8''model", "a") + "--B--":                                                     "one plain name",
	part("a; name=model", "a") + "--B--":                                                             "one plain name",
	part("a\r\nContent-Disposition: form-data; name=model", "a") + "--B--":                           "one plain name",
	part("model\r\nContent-Transfer-Encoding: base64", "YQ==") + "--B--":                             "content-transfer-encoding",
	part("model", "a") + "--B--\r\n" + part("model", "b") + "--B--":                                  "CRLF",
	part("a", "x\n"+strings.ReplaceAll(part("model", "b"), "\r", "")) + part("model", "a") + "--B--": "CRLF",
}

func TestEachDialectRefusesWhatItsUpstreamMightReadOtherwise(t *testing.T) {
	refuse := func(head Head, body, want string) {
		t.Helper()
		if _, err := Route(head).Parse([]byte(body)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s %q: error %v, want one with %s", head.Target, body, err, want)
		}
	}
	for _, c := range [][3]string{
		{geminiPath, `{"generationConfig":{},"generation_config":{}}`, "twice"},
		{geminiPath, `{"generationConfig":{"maxOutputTokens":1,"max_output_tokens":9}}`, "twice"},
		{geminiPath, `{"generationConfig":{"CandidateCount":9}}`, "spells"},
		{geminiPath, `{"generationConfig":[{"candidateCount":9}]}`, "not an object"},
		{geminiPath, `{"generationConfig":{"maxOutputTokens":"0x10"}}`, "not a number"},
		{geminiPath + "?key=secret&fields=candidates", `{}`, "fields"},
		{geminiPath + "?key=secret;%24Fields=secret", `{}`, "fields"},
		{geminiPath + "?alt=sse&$alt=proto", `{}`, "alt"},
		{geminiPath + "?callback=f", `{}`, "callback"},
		{"/v1beta/models/dear/../cheap:generateContent", `{}`, "which model"},
		{"/v1beta/models/dear/models/cheap:generateContent", `{}`, "which model"},
		{"/model/%2563heap/converse", `{}`, "which model"},
		{"/openai/deployments/cheap;x/chat/completions", `{}`, "which model"},
		{"/model/m/converse", `{"inferenceConfig":{"maxTokens":1,"maxTokens":9}}`, "twice"},
		{"/api/chat", `{"Options":{"num_predict":9}}`, "spells"},
		{"/v1/completions", `{"prompt":"a","prompt":["a","b"]}`, "twice"},
		{"/v1/chat/completions", part("model", "a") + "--B--", "multipart, not JSON"},
	} {
		refuse(headFor(c[0], c[1]), c[1], c[2])
	}
	refuse(post(geminiPath, "x-goog-fieldmask", "candidates"), `{}`, "x-goog-fieldmask")
	for body, want := range badForms {
		refuse(headFor("/v1/audio/transcriptions", body), body, want)
	}
}

func TestAFallbackChangesTheModelWhereverItIs(t *testing.T) {
	for _, c := range [][4]string{
		{geminiPath + "?alt=sse&key=a%20b", `{}`, "/v1beta/models/a%2Fb%3A0:generateContent?alt=sse&key=a%20b", ""},
		{"/v1/models/g:embedContent", `{"model":"models/g"}`, "/v1/models/a%2Fb%3A0:embedContent", `{"model":"models/a/b:0"}`},
		{"/model/arn%3Ax%2Fy/converse", `{}`, "/model/a%2Fb%3A0/converse", ""},
		{"/openai/deployments/d/embeddings", `{"model":"d"}`, "/openai/deployments/a%2Fb%3A0/embeddings", `{"model":"a/b:0"}`},
		{"/v1/audio/transcriptions", part("model", "w") + part("a", "w") + "--B--", "", part("model", "a/b:0") + part("a", "w") + "--B--"},
		{"/v1/models/g:batchEmbedContents", `{}`, "", ""},
		{"/v1/endpoints/1:generateContent", `{}`, "", ""},
	} {
		got := mustParse(t, headFor(c[0], c[1]), c[1]).Rewrite(Changes{Model: "a/b:0"})
		if got.Target != c[2] || string(got.Body) != c[3] || got.KeptModel != (c[2]+c[3] == "") {
			t.Errorf("%s: %s %s, kept %v", c[0], got.Target, got.Body, got.KeptModel)
		}
	}
	for _, head := range []Head{
		post("/v1/chat/completions", "authorization", "AWS4-HMAC-SHA256 Credential=a, SignedHeaders=accept-encoding;host, Signature=b"),
		post("/v1/chat/completions?X-Amz-SignedHeaders=accept-encoding%3Bhost"),
	} {
		got := mustParse(t, head, `{"model":"m","stream":true}`).Rewrite(Changes{Model: "small", AskUsage: true})
		if c := Route(head); got.Body != nil || !got.KeptModel || got.AskedUsage || !c.Signs("accept-encoding") || c.Signs("accept") {
			t.Errorf("a signed request became %+v", got)
		}
	}
}

// FuzzForm holds the reader to mime/multipart.
func FuzzForm(f *testing.F) {
	for body := range badForms {
		f.Add([]byte(body))
	}
	f.Add([]byte(part(`"model"`, "a") + part("file; filename=a", "RIFF....WAVEfmt "+strings.Repeat("\x00", 30)) + "--B--\r\n"))
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := Route(post("/v1/audio/transcriptions", "content-type", formType)).Parse(body)
		if err != nil {
			return
		}
		want := r.Estimate().Model
		if rewritten := r.Rewrite(Changes{Model: "new"}).Body; rewritten != nil {
			body, want = rewritten, "new"
		}
		for parts := multipart.NewReader(bytes.NewReader(body), "B"); ; {
			p, err := parts.NextPart()
			if err != nil {
				return
			}
			if got, err := io.ReadAll(p); err == nil && p.FormName() == "model" && string(got) != want {
				t.Fatalf("the upstream reads the model %q, not %q", got, want)
			}
		}
	})
}

// FuzzRoute checks that a fallback's path names the new model, in the same dialect.
func FuzzRoute(f *testing.F) {
	for _, target := range []string{geminiPath, "/model/a%2Fb/converse", "/openai/deployments/d/completions?a", "/v1/files/..;/x"} {
		f.Add(target, []byte(`{"generation_config":{"candidate_count":"2"},"data":"QUJD"}`))
	}
	f.Fuzz(func(t *testing.T, target string, body []byte) {
		r, err := Route(post(target)).Parse(body)
		if err != nil || r.call.Kind != Paid {
			return
		}
		r.Estimate()
		if moved := r.Rewrite(Changes{Model: "new"}).Target; moved != "" {
			if model, err := Route(post(moved)).PathModel(); err != nil || model != "new" {
				t.Fatalf("%q became %q, which names %q, %v", target, moved, model, err)
			}
		}
	})
}
