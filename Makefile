# Tools are built on first use by hack/tool. See docs/internals/development.md.

# Every binary is static, and with one setting all builds share Go's cache.
export CGO_ENABLED := 0

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
export VERSION
FUZZTIME ?= 10m
OPERATIONS ?= 1000000

.PHONY: help build image dist generate check-generated lint test test-packages test-histories test-seeds simulate test-clients test-providers test-ceph e2e fuzz bench picture up down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' Makefile

build: ## Build bin/lrcpool and the plugin bin/kubectl-lrcpool
	go build -ldflags "-X main.version=$$VERSION" -o bin/lrcpool ./cmd/lrcpool
	ln -sf lrcpool bin/kubectl-lrcpool

image: ## Build the image lrcpool:dev, with no registry
	hack/image

dist: ## Build the release archives, the image archive and the chart in dist/
	hack/dist

generate: ## Rewrite the generated code and manifests
	go generate ./...

check-generated: ## Fail if a generated file is stale
	hack/check-generated

lint: ## Lint every Go module
	lint=$$(hack/tool golangci-lint) && hack/each-module "$$lint" run --allow-serial-runners ./... && \
		cd bench && CGO_ENABLED=1 "$$lint" run --allow-serial-runners ./coder

# Many tests wait for servers, so more of them run at once than a small machine has cores.
test: ## Run the unit, property, fault and controller tests, and the simulator's fixed seeds
	@$(MAKE) --no-print-directory -j 3 test-packages test-histories test-seeds

# The linter vets. Go's cache of results does not know of the programs that the tests start.
GO_TEST = go test -vet=off -count 1 -ldflags=-s -timeout 30m

# Most of these heaps are small, so by default Go would collect all the time.
# Packages start in the order given, so the longest come first.
test-packages:
	go build -buildvcs=false -ldflags=-s -o bin/test/ ./cmd/lrcpool ./internal/testkit/s3server
	assets=$$(hack/tool envtest) && KUBEBUILDER_ASSETS=$$assets LRCPOOL_TEST_PROGRAMS="$$PWD/bin/test" GOGC=400 \
		$(GO_TEST) -p 4 -parallel 4 $(ARGS) \
		./controllers ./internal/gateway ./test/cycle ./test/faults $$(go list ./... | grep -v /test/histories)

# Tests in virtual time give way to those in real time, which poll for as long as they wait.
test-histories:
	GOGC=400 nice -n 19 $(GO_TEST) -cpu 1 $(ARGS) ./test/histories

test-seeds:
	nice -n 19 hack/simulate

simulate: ## Run a million simulated operations from a random seed, or from SEED
	hack/simulate --all-cores $(OPERATIONS)

test-clients: ## Run real clients and applications, versitygw's suite and imports from both earlier releases
	hack/tool versitygw terraform javascript >/dev/null
	go test -tags clients -count 1 -timeout 30m $(ARGS) ./test/clients/...

test-providers: ## Run the member client, and a pool's whole cycle, on MinIO, Garage and SeaweedFS
	servers=$$(hack/tool providers) && LRCPOOL_TEST_PROVIDERS=$$servers \
		go test -tags providers -count 1 -timeout 30m $(ARGS) ./test/providers/mixed

test-ceph: ## Run the member tests, a pool's whole cycle and the bucket settings on Ceph RGW
	hack/with-ceph go test -tags ceph -count 1 -timeout 30m $(ARGS) ./internal/s3/member/... ./test/cycle/... ./test/providers/...

e2e: ## Run the end-to-end tests on a new kind cluster
	hack/e2e $(ARGS)

fuzz: ## Run each fuzz target for FUZZTIME
	hack/fuzz $(FUZZTIME)

bench: ## Measure the coder and the system beside their peers
	bench/run $(ARGS)

picture: ## Take the README's picture of the status page, and leave more in bin/pictures
	mkdir -p bin/pictures
	LRCPOOL_PICTURES="$$PWD/bin/pictures" go test -tags clients -count 1 -run TestThePageFollowsASiteThatGoesDown ./test/clients
	cp bin/pictures/site-down-14-900-light-top.png docs/status-page.png

up: ## Leave a kind cluster running with the three-site pool
	hack/up

down: ## Remove that cluster and its data
	CLUSTER=lrcpool hack/cluster delete
