// Package upgrade runs the last release beside this code, as a rolling upgrade
// does. Its tests have the build tag upgrade; `make test-upgrade` runs them.
package upgrade
