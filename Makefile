.DEFAULT_GOAL := help
include tools/tools.mk

.PHONY: help
help: ## Show this list
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-16s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

.PHONY: gen
gen: $(BUF) $(PLUGINS) ## Generate Go code and the OpenAPI file from proto/
	buf format --write
	buf generate
