package main

import (
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestASecretSavedByPowerShell(t *testing.T) {
	file := testenv.Write(t, "token", "\xff\xfes\x003\x00\r\x00\n\x00")
	if got, err := (secret{flag: "api-token", file: file}).read(); got != "s3" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
