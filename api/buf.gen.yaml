version: v2
plugins:
  - local: protoc-gen-go
    out: ..
    opt: module=weft
  - local: protoc-gen-connect-go
    out: ..
    opt: [module=weft, package_suffix=, simple]
