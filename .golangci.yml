version: "2"

run:
  build-tags: [bench, soak]

formatters:
  enable: [gofmt]

linters:
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nilnesserr, revive, unconvert, unparam, usestdlibvars, wastedassign]
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests read better with the peers' names unqualified.
      - {path: _test\.go, text: "dot.imports"}
  settings:
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: dot-imports
        - name: error-strings
        - name: receiver-naming
        - name: var-naming
        - name: unused-parameter
        - {name: file-length-limit, arguments: [{max: 450}]}
    depguard:
      rules:
        mapping:
          files: ["**/mapping/**", "!$test"]
          deny:
            - {pkg: os, desc: mapping does no I/O}
            - {pkg: net$, desc: mapping does no I/O}
            - {pkg: net/http, desc: mapping does no I/O}
            - {pkg: log, desc: mapping does no I/O}
        sides:
          files: ["**/mapping/**", "**/component/**", "**/sipside/**", "**/relay/**", "**/store/**", "**/internal/base/**", "!$test"]
          deny:
            - {pkg: jinglesip/component$, desc: the sides meet only in internal/call}
            - {pkg: jinglesip/sipside$, desc: the sides meet only in internal/call}
            - {pkg: jinglesip/relay$, desc: the sides meet only in internal/call}
            - {pkg: jinglesip/store$, desc: the sides meet only in internal/call}
            - {pkg: jinglesip/internal/call, desc: imports run from the call to the sides}
            - {pkg: jinglesip/internal/config, desc: each side has a Config of its own}
        xml: # translate only hands a decoder to mapping
          files: ["!**/mapping/**", "!**/component/**", "!**/xmltree/*.go", "!**/internal/translate/*.go", "!**/internal/testpeer/*.go", "!$test"]
          deny:
            - {pkg: encoding/xml, desc: only mapping and component know XML}
            - {pkg: jinglesip/internal/base/xmltree, desc: only mapping and component know XML}
        sip:
          files: ["!**/sipside/**"]
          deny:
            - {pkg: github.com/emiago/sipgo, desc: only sipside knows SIP messages}
        sql:
          files: ["!**/store/*.go", "!**/internal/testpeer/*.go", "!$test"]
          deny:
            - {pkg: database/sql, desc: only store knows SQL}
            - {pkg: github.com/jackc/pgx, desc: only store knows SQL}
        peers:
          files: ["!**/e2e/demo/*.go", "!$test"]
          deny:
            - {pkg: jinglesip/internal/testpeer, desc: the gateway does not ship its test peers}
