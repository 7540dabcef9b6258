# The Go tools, pinned here so that their dependencies stay out of go.mod. Each
# version has a folder of its own: changing a number installs the tool anew.

TOOLS := $(CURDIR)/.cache/tools

BUF                   := $(TOOLS)/v1.75.0/buf
GOLANGCI_LINT         := $(TOOLS)/v2.15.0/golangci-lint
NFPM                  := $(TOOLS)/v2.48.0/nfpm
PROTOC_GEN_GO         := $(TOOLS)/v1.36.11/protoc-gen-go
PROTOC_GEN_CONNECT_GO := $(TOOLS)/v1.21.1/protoc-gen-connect-go

GO_TOOLS := $(BUF) $(GOLANGCI_LINT) $(NFPM) $(PROTOC_GEN_GO) $(PROTOC_GEN_CONNECT_GO)

$(BUF):                   MODULE := github.com/bufbuild/buf
$(GOLANGCI_LINT):         MODULE := github.com/golangci/golangci-lint/v2
$(NFPM):                  MODULE := github.com/goreleaser/nfpm/v2
$(PROTOC_GEN_GO):         MODULE := google.golang.org/protobuf
$(PROTOC_GEN_CONNECT_GO): MODULE := connectrpc.com/connect

$(TOOLS)/%:
	GOBIN=$(@D) $(GO) install $(MODULE)/cmd/$(*F)@$(*D)
