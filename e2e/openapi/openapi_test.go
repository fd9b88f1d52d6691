package openapi_test

import (
	"fmt"
	"io"
	"maps"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const admin = "an-admin-token"

// client calls a quotaweir with a ledger, and holds each exchange to the file.
type client struct {
	*testing.T
	*file
	url, token string
}

func start(t *testing.T, flags ...string) *client {
	policy := testenv.Read(t, "examples/events/agents.yaml") + `
  - {name: daily, key: [user], quota: 2, per: 30d, rolling: true}
  - {name: pace, key: [user], rate: 100, per: day}
  - {name: units, key: [tenant], quota: 100, per: 30d, rolling: true, record: true}
`
	flags = append(flags, "--policy", testenv.Write(t, "p.yaml", policy), "--postgres", testenv.PostgresURL(t), "--admin-token", admin)
	return &client{T: t, file: readFile(t), url: testenv.StartQuotaweir(t, flags...).URL, token: admin}
}

func (c *client) send(method, target, body string) (status int, contentType, answer string) {
	c.Helper()
	request, err := http.NewRequestWithContext(c.Context(), method, c.url+target, strings.NewReader(body))
	if err != nil {
		c.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		c.Fatal(err)
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	contentType, _, _ = mime.ParseMediaType(response.Header.Get("Content-Type"))
	return response.StatusCode, contentType, string(data)
}

// try makes a call such as "GET /v1/orgs". The answer must fit the file, and so must a request that is not refused as bad.
func (c *client) try(route, body string) (int, gjson.Result) {
	c.Helper()
	method, target, _ := strings.Cut(route, " ")
	path, query, _ := strings.Cut(target, "?")
	op := c.find(method, path)
	if op == nil {
		c.Fatalf("%s is not in the file", route)
	}
	status, contentType, answer := c.send(method, target, body)
	if status != http.StatusBadRequest {
		c.checkRequest(op, route, query, body)
	}

	response, listed := op.Responses[fmt.Sprint(status)]
	if !listed && status >= http.StatusBadRequest {
		response, listed = op.Responses["default"]
	}
	produces := c.Produces
	if op.Produces != nil {
		produces = op.Produces
	}
	if !listed || !slices.Contains(produces, contentType) {
		c.Errorf("%s: the file has no answer %d of the type %s", route, status, contentType)
	} else if contentType == "application/json" {
		if err := c.validate(response.Schema, answer); err != nil {
			c.Errorf("%s: the answer %s: %v", route, answer, err)
		}
	}
	op.succeeded = op.succeeded || status < http.StatusMultipleChoices
	return status, gjson.Parse(answer)
}

func (c *client) checkRequest(op *operation, route, query, body string) {
	c.Helper()
	values, _ := url.ParseQuery(query)
	for name := range values {
		// Swagger 2.0 cannot say that any other name is an attribute.
		if op.parameter("query", name) == nil && !strings.HasPrefix(route, "GET /v1/meter/") {
			c.Errorf("%s: the file has no parameter %s", route, name)
		}
	}
	if p := op.parameter("body", ""); (p == nil) != (body == "") {
		c.Errorf("%s: the file and the call disagree on whether there is a body", route)
	} else if p != nil {
		if err := c.validate(p.Schema, body); err != nil {
			c.Errorf("%s: the request %s: %v", route, body, err)
		}
	}
}

func (c *client) want(want int, route, body string) gjson.Result {
	c.Helper()
	status, answer := c.try(route, body)
	if status != want {
		c.Fatalf("%s: got %d %s, want %d", route, status, answer.Raw, want)
	}
	return answer
}

func (c *client) call(route, body string) gjson.Result {
	c.Helper()
	return c.want(http.StatusOK, route, body)
}

// await returns a value of an answer once it is there.
func (c *client) await(route, path string) (value string) {
	c.Helper()
	testenv.Eventually(c.T, route+" to have "+path, func() bool {
		value = c.call(route, "").Get(path).String()
		return value != ""
	})
	return value
}

// each calls fn with every operation of the file, as a call for the tenant.
func (c *client) each(fn func(op *operation, route, body string)) {
	for _, path := range slices.Sorted(maps.Keys(c.Paths)) {
		for method, op := range c.Paths[path] {
			route, body := strings.ToUpper(method)+" "+variable.ReplaceAllString(path, tenant), ""
			if op.parameter("query", "tenant") != nil {
				route += "?tenant=" + tenant
			}
			if op.parameter("body", "") != nil {
				body = "{}"
			}
			fn(op, route, body)
		}
	}
}

func TestEveryRouteKeepsToTheFile(t *testing.T) {
	t.Parallel()
	licence, flags := vendor(t)
	c := start(t, flags...)
	c.furnish(licence)
	c.each(func(op *operation, route, body string) {
		if op.succeeded && !strings.HasPrefix(route, "GET") {
			return
		}
		if status, answer := c.try(route, body); !op.succeeded {
			t.Errorf("%s gives %d %s: add a call that succeeds to calls_test.go", route, status, answer.Raw)
		}
		if slices.Contains(op.Produces, "text/csv") {
			path, query, _ := strings.Cut(route, "?")
			c.try(path+"?format=csv&"+query, body)
		}
	})

	// Errors have a shape too.
	c.each(func(_ *operation, route, body string) {
		if body != "" {
			c.want(http.StatusBadRequest, route, "{")
		}
	})
	c.token = "wrong"
	c.each(func(_ *operation, route, body string) {
		if body == "" {
			c.try(route, "")
		}
	})
}

func TestWhatIsReadCanBeSentBack(t *testing.T) {
	t.Parallel()
	c := start(t)
	c.call("POST /v1/orgs", `{"id": "acme"}`)
	c.call("POST /v1/tenants", `{"id": "acme", "org": "acme", "name": "old", "values": {"seats": 7}}`)
	key := c.call("POST /v1/tenants/acme/keys", `{}`).Get("id").Str
	for path, read := range map[string]gjson.Result{
		"/v1/orgs/acme":                c.call("GET /v1/orgs/acme", ""),
		"/v1/tenants/acme":             c.call("GET /v1/tenants/acme", ""),
		"/v1/tenants/acme/keys/" + key: c.call("GET /v1/tenants/acme/keys", "").Get("keys.0"),
	} {
		edited := strings.NewReplacer(`"name":`+read.Get("name").Raw, `"name":"new"`, `"UTC"`, `"Asia/Tokyo"`).Replace(read.Raw)
		// The second time, the tenant's cycle_start is out of date.
		for range 2 {
			got := c.call("PATCH "+path, edited)
			if got.Get("name").Str != "new" || got.Get("[values,created_at]").Raw != read.Get("[values,created_at]").Raw {
				t.Errorf("%s became %s", edited, got.Raw)
			}
		}
		c.want(http.StatusBadRequest, "PATCH "+path, `{"name": "new", "id": "another"}`)
		c.want(http.StatusBadRequest, "PATCH "+path, `{"created_at": "2020-01-01T00:00:00Z"}`)

		_, listed, _ := strings.Cut(c.want(http.StatusBadRequest, "PATCH "+path, `{}`).Get("message").Str, "give some of ")
		for name, property := range c.resolve(c.find("PATCH", path).parameter("body", "").Schema)["properties"].(object) {
			if readOnly := property.(object)["readOnly"] == true; readOnly == slices.Contains(strings.Split(listed, ", "), name) {
				t.Errorf("%s: readOnly is %v for %s, and the route changes %s", path, readOnly, name, listed)
			}
		}
	}
}

func TestALimitThatIsReadCanBeSetAgain(t *testing.T) {
	t.Parallel()
	c := start(t)
	c.call("POST /v1/orgs", `{"id": "acme"}`)
	c.call("POST /v1/tenants", `{"id": "acme", "org": "acme"}`)
	c.setLimits()
	c.call("POST /v1/admin/sizes", `{"name": "daily", "key": {"user": "cy"}, "limit": 5}`)
	for _, r := range []struct{ path, query, list, size string }{
		{"/v1/quota", "?tenant=acme", "quotas", "hard_limit"},
		{"/v1/budget", "?tenant=acme", "budgets", "limit_units"},
		{"/v1/admin/sizes", "", "custom_sizes", "limit"},
	} {
		read := func() gjson.Result { return c.call("GET "+r.path+r.query, "").Get(r.list + ".0") }
		before, field := read(), `"`+r.size+`":`
		edited := strings.Replace(before.Raw, field+before.Get(r.size).Raw, field+"77", 1)
		c.call("POST "+r.path, edited)
		if got := read().Raw; got != edited || got == before.Raw {
			t.Errorf("%s became %s", edited, got)
		}
	}

	c.token = c.call("POST /v1/tokens", `{"tenant": "acme", "scopes": ["write"]}`).Get("secret").Str
	c.want(http.StatusForbidden, "POST /v1/budget", `{"name": "acme", "period": "daily", "limit_units": 9, "locked": false}`)
	if c.call("POST /v1/budget", `{"name": "own", "period": "daily", "limit_units": 9, "locked": true}`).Get("locked").Bool() {
		t.Error("a tenant's token locked a budget")
	}
}
