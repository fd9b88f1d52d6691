.DEFAULT_GOAL := help
include tools/tools.mk

VERSION   ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST      ?= dist
FUZZTIME  ?= 30s

# The project's files whose names match a pattern.
files = $(shell find . \( -name '.?*' -o -name node_modules \) -prune -o -name $(1) -print | sort)
# Tests with heavy dependencies have modules of their own, out of the users' dependency graph.
MODULES = $(dir $(filter-out ./tools/%,$(call files,go.mod)))

.PHONY: help
help: ## Show this list
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-16s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

.PHONY: run
run: build ## Serve the Meter example from memory; needs only Go
	bin/quotaweir serve --policy examples/meter/meter.yaml

.PHONY: build bin/quotaweir
build: bin/quotaweir ## Build bin/quotaweir
bin/quotaweir:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o $@ ./cmd/quotaweir

test test-upgrade test-mesh demo demo-full bench: export QUOTAWEIR_BIN := $(CURDIR)/bin/quotaweir

.PHONY: demo
demo: build $(PYTHON) ## Show allow, delay and deny through Envoy
	go run ./examples/demo

.PHONY: demo-full
demo-full: build $(PYTHON) ## Run sample tenants through Envoy, Redis and PostgreSQL, and print the console's address
	@tools/need.sh redis-server postgres
	go run ./examples/demo-full

.PHONY: bench
bench: build ## Measure decisions a second on Redis, beside a server that does nothing
	@tools/need.sh redis-server
	go run ./bench $(if $(SCENARIOS),-scenarios $(SCENARIOS)) $(if $(RUNS),-runs $(RUNS)) $(if $(DURATION),-d $(DURATION)) \
	  $(if $(PEER),-peer $(PEER) -redis '$(REDIS)') $(if $(PLOT),-plot $(PLOT))

.PHONY: test
test: build $(GOTESTSUM) $(HELM) $(GRPCURL) $(PYTHON) $(OLD_ENVOY) $(WEB) ## Install what the tests need, and run them all
	@tools/need.sh gcc git curl jq openssl redis-server postgres chromium promtool
	QUOTAWEIR_REQUIRE_TOOLS=1 tools/test.sh $(filter-out ./e2e/mesh/,$(MODULES))
	$(WITH_NODE) node --test --test-concurrency=1 'e2e/browser/*.test.js'

.PHONY: test-upgrade
test-upgrade: build $(GOTESTSUM) ## Run the last release beside this code; needs a clone with its history
	@tools/need.sh git redis-server postgres
	QUOTAWEIR_REQUIRE_TOOLS=1 gotestsum --format testname -- -tags upgrade -race -count=1 ./e2e/upgrade

.PHONY: test-mesh
test-mesh: build $(GOTESTSUM) $(HELM) $(PYTHON) $(OLD_ENVOY) $(KUBERNETES) $(MESH) ## Run the chart under real control planes; needs root and micromamba
	@tools/need.sh git openssl etcd buildah runc ip unshare
	@go mod download && go -C tools/mesh mod download istio.io/istio github.com/envoyproxy/gateway sigs.k8s.io/gateway-api # the tests have no network
	cd e2e/mesh && QUOTAWEIR_REQUIRE_TOOLS=1 gotestsum --format testname -- -exec $(CURDIR)/e2e/mesh/isolate.sh -count=1 -timeout 30m -parallel 4 .

.PHONY: test-stores
test-stores: $(GOTESTSUM) $(STORES) ## Test the store on Redis 6.2 and 8, Valkey and twemproxy; needs micromamba
	@tools/need.sh redis-server nutcracker
	PATH="$$PATH:/usr/sbin" QUOTAWEIR_REQUIRE_TOOLS=1 gotestsum -- -tags stores -count=1 -run '^TestOther' ./store/redis

.PHONY: fuzz
fuzz: ## Run each fuzzer for FUZZTIME
	tools/fuzz.sh $(FUZZTIME)

.PHONY: lint lint-go lint-api lint-proto lint-python lint-shell lint-lua lint-web lint-chart
lint: lint-go lint-api lint-proto lint-python lint-shell lint-lua lint-web lint-chart ## Lint every language, and check that gen/ is current

lint-go: $(GOLANGCI)
	for module in $(MODULES); do (cd $$module && go vet -tags upgrade,stores ./... && golangci-lint run --allow-serial-runners) || exit; done

lint-api: $(APIDIFF)
	tools/check-api.sh

lint-proto: $(BUF) $(PLUGINS)
	$(BUF) lint
	$(BUF) format --diff --exit-code
	$(BUF) breaking --against proto/baseline.binpb
	tools/check-gen.sh

lint-python: $(PYTHON)
	.tools/py/bin/ruff check $(call files,'*.py')
	.tools/py/bin/ruff format --check $(call files,'*.py')
	.tools/py/bin/mypy $(call files,'*.py')

lint-shell: $(PYTHON)
	.tools/py/bin/shellcheck .ci/run $(call files,'*.sh')

lint-lua:
	@tools/need.sh luacheck
	tools/check-lua.sh

lint-web: $(WEB)
	$(WITH_NODE) eslint --config .tools/web/eslint.config.js internal/console e2e/browser
	$(WITH_NODE) tsc --project internal/console

lint-chart: $(HELM)
	$(HELM) lint --strict --quiet charts/quotaweir

.PHONY: gen
gen: $(BUF) $(PLUGINS) ## Generate Go code and the OpenAPI file from proto/
	$(BUF) format --write
	$(BUF) generate
	go run ./tools/openapi proto/openapi.overlay.yaml docs/quotaweir.swagger.json

.PHONY: proto-baseline
proto-baseline: $(BUF) ## Make today's protos the API that later ones must not break
	$(BUF) build --exclude-source-info --output proto/baseline.binpb

.PHONY: api-baseline
api-baseline: $(APIDIFF) ## Make today's Go API the one that later ones must not break
	tools/check-api.sh --write

.PHONY: dist
dist: ## Write an archive for each of PLATFORMS, with checksums, into dist/
	tools/dist.sh $(DIST) $(VERSION) $(PLATFORMS)
