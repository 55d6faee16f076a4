version: "2"

run:
  build-tags: [ceph, clients, e2e, providers, simulator]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nilnesserr
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # The layers of docs/internals/architecture.md, from the bottom.
    depguard:
      rules:
        format:
          list-mode: lax
          files: ["**/internal/engine/format/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/coder
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/pool$
          deny: &others
            - {pkg: github.com/lrcpool/lrcpool, desc: a layer imports only those below it}
            - {pkg: k8s.io, desc: the data plane runs with no cluster}
            - {pkg: sigs.k8s.io, desc: the data plane runs with no cluster}
        signing:
          list-mode: lax
          files: ["**/internal/s3/signing/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/pool$
          deny: *others
        lifecycle:
          list-mode: lax
          files: ["**/internal/s3/lifecycle/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/pool$
          deny: *others
        member:
          list-mode: lax
          files: ["**/internal/s3/member/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/s3/signing$
          deny: *others
        fault:
          list-mode: lax
          files: ["**/internal/engine/fault/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
          deny: *others
        files:
          list-mode: lax
          files: ["**/internal/engine/files/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
          deny: *others
        table:
          list-mode: lax
          files: ["**/internal/engine/table/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/files$
          deny: *others
        rows:
          list-mode: lax
          files: ["**/internal/engine/rows/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/table$
          deny: *others
        state:
          list-mode: lax
          files: ["**/internal/engine/state/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/table$
            - github.com/lrcpool/lrcpool/internal/engine/rows$
          deny: *others
        shards:
          list-mode: lax
          files: ["**/internal/engine/shards/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/coder
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
          deny: *others
        members:
          list-mode: lax
          files: ["**/internal/engine/members/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/coder
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
          deny: *others
        paxos:
          list-mode: lax
          files: ["**/internal/engine/paxos/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/members$
          deny: *others
        log:
          list-mode: lax
          files: ["**/internal/engine/log/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/table$
            - github.com/lrcpool/lrcpool/internal/engine/rows$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/paxos$
          deny: *others
        forward:
          list-mode: lax
          files: ["**/internal/engine/forward/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/paxos$
            - github.com/lrcpool/lrcpool/internal/engine/log$
          deny: *others
        notes:
          list-mode: lax
          files: ["**/internal/engine/notes/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
          deny: *others
        blobs:
          list-mode: lax
          files: ["**/internal/engine/blobs/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/shards$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
          deny: *others
        store:
          list-mode: lax
          files: ["**/internal/engine/store/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/shards$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
          deny: *others
        engine:
          list-mode: lax
          files: ["**/internal/engine/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
            - github.com/lrcpool/lrcpool/internal/engine/store$
          deny: *others
        check:
          list-mode: lax
          files: ["**/internal/jobs/check/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine$
          deny: *others
        admin:
          list-mode: lax
          files: ["**/internal/engine/admin/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/coder
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/rows$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/paxos$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/notes$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
            - github.com/lrcpool/lrcpool/internal/engine$
          deny: *others
        legacy:
          list-mode: lax
          files: ["**/internal/engine/importer/legacy/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
          deny: *others
        importer:
          list-mode: lax
          files: ["**/internal/engine/importer/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/rows$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
            - github.com/lrcpool/lrcpool/internal/engine$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/engine/importer/legacy$
          deny: *others
        open:
          list-mode: lax
          files: ["**/internal/engine/open/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/forward$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/engine/importer$
          deny: *others
        maintain:
          list-mode: lax
          files: ["**/internal/maintain/*.go"]
          deny:
            - {pkg: k8s.io/client-go, desc: a gateway runs it with no cluster}
            - {pkg: sigs.k8s.io/controller-runtime, desc: a gateway runs it with no cluster}
        crew:
          list-mode: lax
          files: ["**/internal/jobs/crew/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
          deny: *others
        reshape:
          list-mode: lax
          files: ["**/internal/jobs/reshape/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/jobs/crew$
          deny: *others
        repair:
          list-mode: lax
          files: ["**/internal/jobs/repair/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/shards$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/notes$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/jobs/crew$
          deny: *others
        scrub:
          list-mode: lax
          files: ["**/internal/jobs/scrub/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/notes$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/jobs/crew$
            - github.com/lrcpool/lrcpool/internal/jobs/repair$
          deny: *others
        collect:
          list-mode: lax
          files: ["**/internal/jobs/collect/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/engine/fault$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/table$
            - github.com/lrcpool/lrcpool/internal/engine/rows$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/engine/importer$
            - github.com/lrcpool/lrcpool/internal/jobs/crew$
            - github.com/lrcpool/lrcpool/internal/s3/lifecycle$
          deny: *others
        restore:
          list-mode: lax
          files: ["**/internal/jobs/restore/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/s3/lifecycle$
          deny: *others
        remains:
          list-mode: lax
          files: ["**/internal/jobs/remains/*.go", "!$test"]
          allow:
            - github.com/lrcpool/lrcpool/internal/fn$
            - github.com/lrcpool/lrcpool/internal/engine/format$
            - github.com/lrcpool/lrcpool/internal/s3/member$
            - github.com/lrcpool/lrcpool/internal/pool$
            - github.com/lrcpool/lrcpool/internal/engine/files$
            - github.com/lrcpool/lrcpool/internal/engine/table$
            - github.com/lrcpool/lrcpool/internal/engine/rows$
            - github.com/lrcpool/lrcpool/internal/engine/state$
            - github.com/lrcpool/lrcpool/internal/engine/members$
            - github.com/lrcpool/lrcpool/internal/engine/log$
            - github.com/lrcpool/lrcpool/internal/engine/blobs$
            - github.com/lrcpool/lrcpool/internal/engine/store$
            - github.com/lrcpool/lrcpool/internal/engine/admin$
            - github.com/lrcpool/lrcpool/internal/engine/importer/legacy$
          deny: *others
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
