// Package openapi holds a running quotaweir's HTTP routes to the OpenAPI file.
//
// A new route needs nothing here if it succeeds with a tenant and an empty
// body. Any other needs one line in calls_test.go.
package openapi
