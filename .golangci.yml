version: "2"

run:
  tests: true
  build-tags: [upgrade, stores]

linters:
  default: standard
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - exptostd
    - funlen
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - godox
    - intrange
    - makezero
    - misspell
    - modernize
    - nilnesserr
    - nolintlint
    - nosprintfhostport
    - reassign
    - revive
    - rowserrcheck
    - unconvert
    - usestdlibvars
    - wastedassign

  settings:
    # Imports run one way. Tests may reach further, to set up real parts.
    depguard:
      rules:
        policy:
          files: ["${base-path}/policy/**", "!$test"]
          deny:
            - {pkg: github.com/quotaweir/quotaweir/store, desc: a policy knows nothing of storage}
            - {pkg: github.com/quotaweir/quotaweir/ratelimit, desc: the engine imports policy}
            - {pkg: google.golang.org/grpc, desc: protocols belong in server}
        store:
          files: ["${base-path}/store/**", "!$test"]
          deny:
            - {pkg: github.com/quotaweir/quotaweir/policy, desc: "a store knows only counters, amounts and ceilings"}
            - {pkg: github.com/quotaweir/quotaweir/ratelimit, desc: the engine imports store}
            - {pkg: google.golang.org/grpc, desc: protocols belong in server}
        ratelimit:
          files: ["${base-path}/ratelimit/**", "!$test"]
          deny:
            - {pkg: github.com/envoyproxy, desc: protocols belong in server}
            - {pkg: github.com/quotaweir/quotaweir/gen, desc: protocols belong in server}
            - {pkg: github.com/quotaweir/quotaweir/ledger, desc: no decision waits for the ledger}
            - {pkg: github.com/quotaweir/quotaweir/server, desc: server imports the engine}
            - {pkg: google.golang.org/grpc, desc: protocols belong in server}
        server:
          files: ["${base-path}/server/**", "!$test"]
          deny:
            - {pkg: github.com/quotaweir/quotaweir/store/memory, desc: the command picks the store}
            - {pkg: github.com/quotaweir/quotaweir/store/redis, desc: the command picks the store}
            - {pkg: github.com/redis/go-redis, desc: the command picks the store}
        ledger:
          files: ["${base-path}/ledger/**", "!$test"]
          deny:
            - {pkg: github.com/quotaweir/quotaweir/server, desc: the command joins the ledger to the server}
        client:
          files: ["${base-path}/client/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/quotaweir/quotaweir/client
            - github.com/quotaweir/quotaweir/gen
          deny:
            - {pkg: github.com/quotaweir/quotaweir, desc: of this module the client imports only gen}
            - {pkg: cel.dev, desc: the client stays light}
            - {pkg: github.com/envoyproxy, desc: the client stays light}
            - {pkg: github.com/jackc, desc: the client stays light}
            - {pkg: github.com/redis, desc: the client stays light}
    errcheck:
      exclude-functions:
        - (net/http.ResponseWriter).Write
        - (github.com/jackc/pgx/v5.Tx).Rollback
    funlen:
      lines: 80
      statements: 60
    gocognit:
      min-complexity: 30
    gocritic:
      disabled-checks: [ifElseChain]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-keys-type
        - name: dot-imports
        - name: error-return
        - name: error-strings
        - name: exported
          arguments: [disable-stuttering-check]
        - name: file-length-limit
          arguments: [{max: 400}]
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: var-declaration

  exclusions:
    presets: [std-error-handling]
    rules:
      - path: _test\.go
        linters: [bodyclose, funlen, gocognit]
      # Only names that users can import must be documented.
      - path: (^|/)internal/
        text: "^exported:"

formatters:
  enable: [gofmt, goimports]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
