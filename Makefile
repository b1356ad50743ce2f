VERSION ?= $(shell git describe --tags --dirty 2>/dev/null | sed 's/^v//' | grep . || echo "0.1.0+$$(git log -1 --format=%cd.%h --date=format:%Y%m%d 2>/dev/null || echo unknown)")
PREFIX ?= /usr/local
FUZZTIME ?= 1m

BROWSER := internal/testpeer/browser
LINTER := .cache/golangci-lint-v2.15.0
APIDIFF := .cache/apidiff-v0.0.0-20261121134650-e1094eeca1b5
# The benchmarks compare with the first release, which is built from its commit.
RELEASE_COMMIT := 2b82c05
RELEASE := .cache/release-jinglesip
# The benchmarks and the soak test measure the binary that users get, not one with the race detector.
MEASURE := E2E_BINARY=$(CURDIR)/bin/jinglesip E2E_RELEASE=$(CURDIR)/$(RELEASE) go test ./e2e -count=1 -v -timeout 40m

.PHONY: build demo test-peers check test lint fuzz bench soak dist install clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o bin/jinglesip ./cmd/jinglesip

demo: build
	@scripts/install-peers demo
	@go run ./e2e/demo -gateway bin/jinglesip -picture bin/demo.png $(if $(ADDRESS),-address $(ADDRESS))

# The bundle needs npm, so it is made in a step of its own after the install.
test-peers:
	@scripts/install-peers test
	@$(MAKE) -s $(BROWSER)/node_modules/client.bundle.js

# check needs no peer. A test that does is in e2e, or is skipped by -short.
check:
	go vet ./...
	go test -short $$(go list ./... | grep -v /e2e)

test: test-peers
	go test -race -count=1 $$(go list ./... | grep -v /e2e)
	go test -race -count=1 -parallel 4 -timeout 20m ./e2e

$(BROWSER)/node_modules/client.bundle.js: $(BROWSER)/client.js $(BROWSER)/package-lock.json
	cd $(BROWSER) && npm ci --silent && npm run --silent build

lint: $(LINTER) $(APIDIFF)
	go build ./...
	go vet -tags bench,soak ./...
	GOOS=darwin go vet ./cmd/...
	GOOS=windows go vet ./cmd/...
	$(LINTER) run
	scripts/check-api $(APIDIFF)

$(LINTER):
	GOBIN=$(CURDIR)/.cache go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(patsubst .cache/golangci-lint-%,%,$@)
	mv .cache/golangci-lint $@

$(APIDIFF):
	GOBIN=$(CURDIR)/.cache go install golang.org/x/exp/cmd/apidiff@$(patsubst .cache/apidiff-%,%,$@)
	mv .cache/apidiff $@

fuzz:
	@scripts/fuzz $(FUZZTIME)

$(RELEASE):
	mkdir -p $@.src
	git archive -o $@.tar $(RELEASE_COMMIT)
	tar -xf $@.tar -C $@.src
	cd $@.src && CGO_ENABLED=0 go build -trimpath -buildvcs=false -o $(CURDIR)/$@ ./cmd/jinglesip
	rm -rf $@.src $@.tar

bench: build test-peers $(RELEASE)
	@scripts/install-peers bench
	$(MEASURE) -tags bench -run '^TestBench$(ONLY)'

soak: build test-peers
	$(MEASURE) -tags soak -run '^TestSoak'

dist: build
	@scripts/dist $(VERSION)

# This builds only a binary that is missing, since sudo often has no Go.
bin/jinglesip:
	$(MAKE) build

install: bin/jinglesip
	install -D -m 755 bin/jinglesip $(DESTDIR)$(PREFIX)/bin/jinglesip
	scripts/install-help $(DESTDIR)$(PREFIX)
	install -D -m 644 deploy/jinglesip.sysusers $(DESTDIR)$(PREFIX)/lib/sysusers.d/jinglesip.conf
	install -d $(DESTDIR)$(PREFIX)/lib/systemd/system
	sed 's|/usr/bin/|$(PREFIX)/bin/|' deploy/jinglesip.service >$(DESTDIR)$(PREFIX)/lib/systemd/system/jinglesip.service
	@[ -n "$(DESTDIR)" ] || [ "$$(id -u)" != 0 ] || deploy/prepare-system $(PREFIX)/lib/sysusers.d/jinglesip.conf

clean:
	rm -rf bin dist .cache $(BROWSER)/node_modules
