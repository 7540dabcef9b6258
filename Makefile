# Building, packaging and installing need only Go; see docs/install.md. The
# checks install what they lack, which takes root on Debian 12; see docs/lab.md.

SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c
.NOTPARALLEL:
.PHONY: build demo deb rpm install uninstall contents
.PHONY: test race soak bench bench-directory lint generate check-generated prepare packages kernel root xen clean

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
ARCH ?= $(shell go env GOHOSTARCH)
OUT ?= bin
CONTENTS = $(OUT)/$(ARCH)
STAMP = -X weft/internal/version.Version=$(VERSION)
GO := CGO_ENABLED=0 go
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
REPORT := $(GO) run ./tools/testreport

build:
	$(GO) build -ldflags '$(STAMP)' -o bin/weft ./cmd/weft

include tools/tools.mk

demo: build
	$(SUDO) bin/weft demo

# What dist/files lists under build/.
contents:
	$(if $(filter amd64 arm64,$(ARCH)),,$(error ARCH is "$(ARCH)": use amd64 or arm64))
	GOOS=linux GOARCH=$(ARCH) $(GO) build -ldflags '-s -w $(STAMP)' -o '$(CONTENTS)/weft' ./cmd/weft
	$(GO) run ./tools/manual '$(CONTENTS)'

deb rpm: contents $(NFPM)
	dist/package '$(NFPM)' $@ $(ARCH) '$(VERSION)' '$(CONTENTS)' '$(OUT)'

install: contents
install uninstall:
	$(if $(DESTDIR),,$(SUDO)) dist/install $@ '$(CONTENTS)'

# Most tests spend much of their time waiting, so more run at once than there may be cores.
test: prepare check-generated lint
	RAPID_SEED=1 $(GO) test -json -count=1 -parallel 4 -timeout 45m ./... | $(REPORT)

# The race detector needs a C compiler. It has nothing to find in vmtest, whose
# daemons are other processes.
race: packages
	CGO_ENABLED=1 go test -race -json -count=1 -timeout 20m $$(go list ./... | grep -v '^weft/vmtest') | $(REPORT)

soak: packages kernel xen $(NFPM)
	GOARCH=arm64 $(GO) vet -tags soak,bench ./...
	$(GO) test -tags soak -run '^TestSoak' -v -count=1 -timeout 4h ./vmtest

bench: packages kernel bench-directory
	$(GO) test -tags bench -run '^TestBench' -v -count=1 -timeout 2h ./vmtest

bench-directory:
	$(GO) test -tags bench -v -count=1 -timeout 1h ./vmtest/scale $(if $(PORTS),-bench.ports $(PORTS))

lint: $(BUF) $(GOLANGCI_LINT)
	cd api && $(BUF) lint
	$(GO) vet -tags soak,bench ./...
	CGO_ENABLED=0 $(GOLANGCI_LINT) run

generate: packages $(BUF) $(PROTOC_GEN_GO) $(PROTOC_GEN_CONNECT_GO)
	cd api && PATH="$(dir $(PROTOC_GEN_GO)):$(dir $(PROTOC_GEN_CONNECT_GO)):$$PATH" $(BUF) generate
	$(GO) generate ./...

# Compares with the files as they were, not with git, to allow uncommitted work.
CHECKSUMS := find . -name '.?*' -prune -o -type f \( -name '*.go' -o -name '*.o' \) -print0 | sort -z | xargs -0 sha256sum
check-generated:
	@mkdir -p .cache && $(CHECKSUMS) >.cache/checksums
	@$(MAKE) --no-print-directory generate
	@$(CHECKSUMS) | diff .cache/checksums - || { echo 'These generated files were out of date. Commit the new ones.' >&2; exit 1; }

# Installing from Debian leaves the cores mostly idle, so the Go tools are built meanwhile.
prepare:
	@$(MAKE) --no-print-directory packages kernel root & debian=$$!; \
	$(MAKE) --silent $(GO_TOOLS) || { wait; exit 1; }; wait $$debian

packages:
	@tools/install-packages

kernel: packages
	@tools/fetch-kernel .cache/kernel

xen:
	@tools/fetch-xen .cache/xen

root: packages
	@mkdir -p .cache && tools/fetch-root .cache/root

clean:
	rm -rf bin .cache
