package main

import _ "github.com/quotaweir/quotaweir/cmd/quotaweir/internal/earlylog" // keeps every line of the log JSON
