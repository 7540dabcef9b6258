name: site
topology:
  defaults:
    kind: cumulus_cvx
  kinds:
    linux: {image: "debian:12"}
  nodes:
    leaf1:
      labels: {weft.mac: "02:00:00:00:01:01"}
    leaf2:
    spine1: {kind: linux, image: quay.io/frrouting/frr}
    spine2:
    alpha: {kind: linux}
    beta: {kind: linux}
    grafana: {kind: linux}
  links:
    - endpoints: ["leaf1:swp49", "spine1:swp1"]
    - endpoints: ["leaf1:swp50", "spine2:swp1"]
    - endpoints: [leaf2:swp49, spine1:swp2]
    - type: veth
      endpoints:
        - {node: leaf2, interface: swp50}
        - {node: spine2, interface: swp2}
    - endpoints: ["leaf1:swp1", "alpha:eth1"]
    - endpoints: ["leaf2:swp1", "beta:eth1"]
    - endpoints: ["leaf2:swp2", "host:tap0"]
    - {type: dummy, endpoint: {node: leaf2, interface: swp3}}
