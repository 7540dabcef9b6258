version: "2"

run:
  build-tags: [soak, bench]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - exptostd
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - mirror
    - misspell
    - modernize
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - sloglint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        only-the-server-links-etcd:
          files: ["!**/repo/**", "!$test"]
          deny:
            - pkg: go.etcd.io
              desc: the store belongs to repo
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    govet:
      enable: [nilness, unusedwrite]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Where closing can lose data, the code checks it.
      - linters: [errcheck]
        text: '[.(]Close` is not checked'
      # A test's arguments name what it is about, even when all callers agree.
      - linters: [unparam]
        path: _test\.go

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [weft]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
