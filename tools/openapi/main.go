// Command openapi makes the file of protoc-gen-openapiv2 say what the routes really take and give.
//
//	openapi OVERLAY.yaml FILE.json
//
// It applies the rules in rules.go, which hold for any route, and then the overlay, for what no proto can say.
package main

import (
	"fmt"
	"os"
)

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: openapi OVERLAY.yaml FILE.json")
		os.Exit(2)
	}
	if err := amend(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, "openapi:", err)
		os.Exit(1)
	}
}

func amend(overlayPath, path string) error {
	overlay, err := read(overlayPath)
	if err != nil {
		return err
	}
	file, err := read(path)
	if err != nil {
		return err
	}
	if err := markNullable(file); err != nil {
		return err
	}
	for _, methods := range file.get("paths").members() {
		for method, operation := range methods.members() {
			offerCSV(operation)
			if method == "patch" {
				markReadOnly(file, operation)
			}
		}
	}
	file.merge(overlay)
	return file.write(path)
}
