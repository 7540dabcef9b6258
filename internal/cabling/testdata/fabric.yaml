fabric:
  mode: spain
  switches:
    leaf1: {mac: "02:00:00:00:01:01"}
    leaf2: {}
    spine1: {}
    spine2: {}
  links:
    - [leaf1:swp49, spine1:swp1]
    - [leaf1:swp50, spine2:swp1]
    - [leaf2:swp49, spine1:swp2]
    - [leaf2:swp50, spine2:swp2]
    - [leaf1:swp1, alpha:eth1]
    - [leaf2:swp1, beta:eth1]
