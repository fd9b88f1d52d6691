package e2e

import (
	"compress/gzip"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

func procStreamFlows(t *testing.T, rig *procRig) {
	resume := make(chan struct{})
	team := rig.team(t, t.Name(), procStall(procDelta+procLast[:30], resume, procLast[30:]+procDone))
	resp := team.open(procChat, procStreamBody)
	procExpect(t, resp, procDelta)
	team.awaitUsed(procChat, "spend", procStreamEstimate)
	close(resume)
	if got := procReadAll(t, resp); got != procDone {
		t.Errorf("the stream ended with %q", got)
	}
	team.settled(procPrice)
}

func procAborted(t *testing.T, rig *procRig) {
	const start = "event: message_start\n" + `data: {"type":"message_start","message":{"usage":{"input_tokens":3,"output_tokens":1}}}` + "\n\n"
	const silent = 3*2 + 500*10 // the input as stated, and the cap, since the model may have been thinking
	for path, c := range map[string]struct {
		first string
		price int64
	}{procChat: {procDelta, 14*2 + 1*10}, "/v1/messages": {start, silent}} {
		team := rig.team(t, procName(t, path), procStall(c.first, nil, ""))
		resp := team.open(path, procStreamBody)
		procExpect(t, resp, c.first)
		resp.Body.Close()
		team.settled(c.price)
	}

	cut := make(chan struct{})
	team := rig.team(t, procName(t, "by the upstream"), func(w http.ResponseWriter, r *http.Request) {
		procStall(start, cut, "")(w, r)
		panic(http.ErrAbortHandler)
	})
	resp := team.open("/v1/messages", procStreamBody)
	procExpect(t, resp, start)
	close(cut)
	if _, err := io.ReadAll(resp.Body); err == nil {
		t.Error("the client saw a clean end")
	}
	team.settled(silent)
}

func procResponses(t *testing.T, rig *procRig) {
	const jsonType, eventType = "application/json", "text/event-stream"
	for name, c := range map[string]struct {
		status            int
		contentType, body string
		coding            string
		price             int64
	}{
		"usage":                  {200, jsonType, procJSON, "", procPrice},
		"no usage":               {200, jsonType, `{"choices":[]}`, "", procEstimate},
		"no body":                {204, "", "", "", procEstimate},
		"broken JSON":            {200, jsonType, `{"usage":{"prompt_tokens":[}"\`, "", procEstimate},
		"the model's own words":  {200, "text/plain", procJSON, "", procEstimate},
		"an unknown coding":      {200, jsonType, procJSON, "compress", procEstimate},
		"a corrupt coding":       {200, jsonType, procJSON, "gzip", procEstimate},
		"an error":               {500, jsonType, `{"error":{"message":"no"}}`, "", 0},
		"an error page":          {502, "text/html", "<h1>no</h1>", "", 0},
		"an error with no body":  {429, "", "", "", 0},
		"an error with usage":    {400, jsonType, procJSON, "", procPrice},
		"an error in the stream": {200, eventType, `data: {"error":{"message":"no"}}` + "\n\n", "", 0},
		"a redirect":             {307, "", "", "", 0},
	} {
		team := rig.team(t, procName(t, name), func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("content-type", c.contentType)
			w.Header().Set("x-quota-limit", "the upstream's")
			if c.coding != "" {
				w.Header().Set("content-encoding", c.coding)
			}
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		})
		if header, got := team.send(c.status, procChat, procBody); got != c.body || strings.Join(header.Values("x-quota-limit"), ",") != "1" {
			t.Errorf("%s: the client got %q with %v", name, got, header)
		}
		team.settled(c.price)
	}

	team := rig.team(t, procName(t, "no answer"), func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	team.send(http.StatusServiceUnavailable, procChat, procBody)
	team.settled(0)

	team = rig.team(t, procName(t, "a stream with a length"), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("content-type", eventType)
		w.Header().Set("content-length", strconv.Itoa(len(procDelta+procLast+procDone)))
		procWrite(w, procDelta+procLast+procDone)
	})
	if _, got := team.send(http.StatusOK, procChat, procStreamBody); got != procDelta+procDone {
		t.Errorf("the client got %q", got)
	}
	team.settled(procPrice)
}

func procCompressed(t *testing.T, rig *procRig) {
	const asking = `{"model":"large-model","stream":true,"stream_options":{"include_usage":true}}`
	for name, c := range map[string]struct{ request, contentType, sent, want string }{
		"JSON":         {procBody, "application/json", procJSON, procJSON},
		"usage asked":  {asking, "text/event-stream", procDelta + procLast + procDone, procDelta + procLast + procDone},
		"usage hidden": {procStreamBody, "text/event-stream", procDelta + procLast + procDone, procDelta + procDone},
	} {
		team := rig.team(t, procName(t, name), func(w http.ResponseWriter, r *http.Request) {
			if got := r.Header.Get("accept-encoding"); got != "identity" {
				t.Errorf("the upstream was asked for %q", got)
			}
			w.Header().Set("content-type", c.contentType)
			w.Header().Set("content-encoding", "gzip")
			z := gzip.NewWriter(w)
			for i := 0; i < len(c.sent); i += 25 {
				_, _ = io.WriteString(z, c.sent[i:min(i+25, len(c.sent))])
				_ = z.Flush()
				procWrite(w, "")
			}
			z.Close()
		})
		resp := team.open(procChat, c.request, "accept-encoding", "gzip")
		if resp.Header.Get("content-encoding") == "gzip" {
			var err error
			if resp.Body, err = gzip.NewReader(resp.Body); err != nil {
				t.Fatal(err)
			}
		}
		if got := procReadAll(t, resp); got != c.want {
			t.Errorf("%s: the client got %q", name, got)
		}
		team.settled(procPrice)
	}
}

// procLongResponse sends more than Envoy would buffer.
func procLongResponse(t *testing.T, rig *procRig) {
	long := `{"data":"` + strings.Repeat("x", 20<<20) + `",` + procUsage + "}"
	team := rig.team(t, t.Name(), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("content-type", "application/json")
		procWrite(w, long)
	})
	if _, got := team.send(http.StatusOK, procChat, procBody); got != long {
		t.Errorf("the client got %d bytes of %d, or other bytes", len(got), len(long))
	}
	team.settled(procPrice)
}
