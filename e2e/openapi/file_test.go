package openapi_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

type object = map[string]any

// file is the OpenAPI file.
type file struct {
	Produces    []string
	Paths       map[string]map[string]*operation
	Definitions map[string]object
}

type operation struct {
	Produces   []string
	Parameters []parameter
	Responses  map[string]struct{ Schema object }

	succeeded bool
}

type parameter struct {
	Name, In string
	Schema   object
}

var variable = regexp.MustCompile(`\{[^}]*\}`)

func readFile(t *testing.T) (f *file) {
	if err := json.Unmarshal([]byte(testenv.Read(t, "docs/quotaweir.swagger.json")), &f); err != nil {
		t.Fatal(err)
	}
	return f
}

// find returns the operation that serves a path, or nil.
func (f *file) find(method, target string) *operation {
	if op := f.Paths[target][strings.ToLower(method)]; op != nil {
		return op
	}
	for template, methods := range f.Paths {
		op := methods[strings.ToLower(method)]
		if op != nil && regexp.MustCompile("^"+variable.ReplaceAllString(template, "[^/:]+")+"$").MatchString(target) {
			return op
		}
	}
	return nil
}

func (op *operation) parameter(in, name string) *parameter {
	for _, p := range op.Parameters {
		if p.In == in && (name == "" || p.Name == name) {
			return &p
		}
	}
	return nil
}

func (f *file) resolve(schema object) object {
	if ref, ok := schema["$ref"].(string); ok {
		return f.Definitions[path.Base(ref)]
	}
	return schema
}

// strict turns a schema of Swagger 2.0 into a JSON Schema that also refuses fields that are not listed.
func (f *file) strict(schema object) object {
	out := maps.Clone(f.resolve(schema))
	nullable := schema["x-nullable"] == true && out["x-nullable"] == true
	properties := object{}
	own, _ := out["properties"].(object)
	for name, property := range own {
		properties[name] = f.strict(property.(object))
	}
	parts, _ := out["allOf"].([]any)
	for _, part := range parts {
		maps.Copy(properties, f.strict(part.(object))["properties"].(object))
	}
	delete(out, "allOf")
	for _, key := range []string{"items", "additionalProperties"} {
		if inner, ok := out[key].(object); ok {
			out[key] = f.strict(inner)
		}
	}
	if len(properties) > 0 {
		if out["properties"] = properties; out["additionalProperties"] == nil {
			out["additionalProperties"] = false
		}
	}
	if nullable {
		out["type"] = []any{out["type"], "null"}
	}
	return out
}

// validate holds JSON to a schema. One with no type stands for an object or an array of them.
func (f *file) validate(schema object, text string) error {
	if schema == nil {
		return errors.New("the file has no schema for it")
	}
	value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	if err != nil {
		return fmt.Errorf("it is not JSON: %w", err)
	}
	strict := f.strict(schema)
	if _, isArray := value.([]any); isArray && strict["type"] == nil {
		strict = object{"items": strict}
	}
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(jsonschema.Draft4)
	if err := compiler.AddResource("schema.json", strict); err != nil {
		return err
	}
	compiled, err := compiler.Compile("schema.json")
	if err != nil {
		return err
	}
	return compiled.Validate(value)
}
