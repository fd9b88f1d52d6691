package policy

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"
)

func loadSchema(t *testing.T, pointer string) *jsonschema.Schema {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile("../docs/policy.schema.json" + pointer)
	if err != nil {
		t.Fatal(err)
	}
	return schema
}

func readYAML(t *testing.T, path string) (doc any) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err == nil {
		err = yaml.Unmarshal(data, &doc)
	}
	if err != nil {
		t.Fatal(err)
	}
	return doc
}

func TestTheSchemaAndTheManualHaveTheLoadersKeys(t *testing.T) {
	var manual []byte
	for _, page := range []string{"policy", "prices"} {
		text, err := os.ReadFile("../docs/" + page + ".md")
		if err != nil {
			t.Fatal(err)
		}
		manual = append(manual, text...)
	}
	for pointer, keys := range map[string][]string{
		"": domainKeys, "#/$defs/attribute": attributeKeys, "#/$defs/jwt": jwtKeys, "#/$defs/accessKeys": accessKeysKeys, "#/$defs/plan": planKeys,
		"#/$defs/price": priceKeys, "#/$defs/variant": variantKeys, "#/$defs/llm": llmKeys,
		"#/$defs/meterCase": meterCaseKeys, "#/$defs/limit": limitKeys, "#/$defs/band": bandKeys,
	} {
		got, want := slices.Sorted(maps.Keys(loadSchema(t, pointer).Properties)), slices.Sorted(slices.Values(keys))
		if !slices.Equal(got, want) {
			t.Errorf("%q: the schema has %v, and the loader %v", pointer, got, want)
		}
		for _, key := range keys {
			if !strings.Contains(string(manual), "`"+key+"`") {
				t.Errorf("the manual does not mention %s", key)
			}
		}
	}
}

func TestTheExamplesFitTheSchema(t *testing.T) {
	schema := loadSchema(t, "")
	tests, _ := filepath.Glob("../examples/*/*.test.yaml")
	for _, path := range append(tests, "testdata/every-key.yaml") {
		if err := schema.Validate(readYAML(t, strings.Replace(path, ".test.", ".", 1))); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
}

// mutate calls try with doc changed in each of many ways, and restores it.
// semantic marks a change that may break a rule that a schema cannot state.
func mutate(doc any, path string, try func(change string, semantic bool)) {
	replace := func(path string, old any, set func(any)) {
		for _, wrong := range []any{[]any{[]any{1}}, map[string]any{"unknown": map[string]any{"key": 1}}, "some text", -1} {
			set(wrong)
			_, text := wrong.(string)
			try(fmt.Sprint(path, " = ", wrong), text || wrong == -1)
		}
		set(old)
		mutate(old, path, try)
	}
	switch v := doc.(type) {
	case []any:
		for i := range v {
			replace(fmt.Sprint(path, ".", i), v[i], func(x any) { v[i] = x })
		}
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			old := v[key]
			delete(v, key)
			try(path+" without "+key, true)
			replace(path+"."+key, old, func(x any) { v[key] = x })
		}
		v["unknown"] = []any{[]any{1}}
		try(path+" with an unknown key", false)
		delete(v, "unknown")
	}
}

func TestTheSchemaAndTheLoaderAgree(t *testing.T) {
	schema, doc := loadSchema(t, ""), readYAML(t, "testdata/every-key.yaml")
	try := func(change string, semantic bool) {
		data, _ := json.Marshal(doc)
		_, loadErr := Parse("p.json", data)
		if schemaErr := schema.Validate(doc); schemaErr != nil && loadErr == nil {
			t.Errorf("%s: only the schema refuses it: %v", change, schemaErr)
		} else if schemaErr == nil && loadErr != nil && !semantic {
			t.Errorf("%s: only the loader refuses it: %v", change, loadErr)
		}
	}
	try("unchanged", false)
	mutate(doc, "", try)
}
