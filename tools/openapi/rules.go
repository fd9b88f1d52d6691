package main

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	_ "github.com/quotaweir/quotaweir/gen/quotaweir/v1" // registers the descriptors
)

// markNullable marks each field that holds one message, a time or a duration: answers show it as null when it is not set.
func markNullable(file *node) error {
	messages := messagesByDefinition()
	for name, definition := range file.get("definitions").members() {
		message := messages[name]
		if message == nil {
			if definition.get("properties") == nil || name == "rpcStatus" || name == "protobufAny" {
				continue
			}
			return fmt.Errorf("the definition %s is of no known message", name)
		}
		for fieldName, property := range definition.get("properties").members() {
			field := message.Fields().ByName(protoreflect.Name(fieldName))
			if field.Message() == nil || field.Cardinality() == protoreflect.Repeated {
				continue
			}
			property.set("x-nullable", true)
			// Some tools read what stands beside a $ref, and others, as the standard says, only its target.
			target(file, property).set("x-nullable", true)
		}
	}
	return nil
}

// messagesByDefinition has the messages under each name that protoc-gen-openapiv2 may give them.
func messagesByDefinition() map[string]protoreflect.MessageDescriptor {
	byName := map[string]protoreflect.MessageDescriptor{}
	var add func(parent protoreflect.Name, list protoreflect.MessageDescriptors)
	add = func(parent protoreflect.Name, list protoreflect.MessageDescriptors) {
		for i := range list.Len() {
			m := list.Get(i)
			byName[string(parent+m.Name())], byName["quotaweir"+string(parent+m.Name())] = m, m
			add(m.Name(), m.Messages())
		}
	}
	protoregistry.GlobalFiles.RangeFilesByPackage("quotaweir.v1", func(file protoreflect.FileDescriptor) bool {
		add("v1", file.Messages())
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				method := service.Methods().Get(j)
				byName[string(service.Name()+method.Name())+"Body"] = method.Input()
			}
		}
		return true
	})
	return byName
}

// markReadOnly marks the fields of a PATCH body that the comment on the body does not name as changeable.
func markReadOnly(file, operation *node) {
	body := parameter(operation, "in", "body")
	for name, property := range target(file, body.get("schema")).get("properties").members() {
		if !strings.Contains(body.text("description"), "`"+name+"`") {
			property.set("readOnly", true)
		}
	}
}

// offerCSV adds the type to a route whose format may be csv.
func offerCSV(operation *node) {
	if strings.Contains(parameter(operation, "name", "format").text("description"), "csv") {
		operation.set("produces", []string{"application/json", "text/csv"})
	}
}

func parameter(operation *node, key, value string) *node {
	list := operation.get("parameters").items()
	if i := slices.IndexFunc(list, func(p *node) bool { return p.text(key) == value }); i >= 0 {
		return list[i]
	}
	return nil
}

// target returns the definition that a schema refers to, or else the schema.
func target(file, schema *node) *node {
	if ref := schema.text("$ref"); ref != "" {
		return file.get("definitions").get(path.Base(ref))
	}
	return schema
}
