// Package vmtest holds the end-to-end tests. They drive the real program, in
// labs of network namespaces and in QEMU; see docs/lab.md.
package vmtest

import (
	"testing"

	"weft/vmtest/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// twins is two tenants with the same MACs and addresses.
const twins = `
tenants:
  acme:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {mac: "52:54:00:00:01:0a", ips: [10.0.1.10, "fd00:1::10"]}
          b: {mac: "52:54:00:00:01:0b", ips: [10.0.1.11, "fd00:1::11"]}
          c: {mac: "52:54:00:00:01:0c", ips: [10.0.1.12, "fd00:1::12"]}
  globex:
    networks:
      web:
        subnets: [10.0.1.0/24, "fd00:1::/64"]
        ports:
          a: {mac: "52:54:00:00:01:0a", ips: [10.0.1.10, "fd00:1::10"]}
          b: {mac: "52:54:00:00:01:0b", ips: [10.0.1.11, "fd00:1::11"]}
          c: {mac: "52:54:00:00:01:0c", ips: [10.0.1.12, "fd00:1::12"]}
`
