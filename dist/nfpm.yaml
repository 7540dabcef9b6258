# dist/package adds the contents, from dist/files.
name: weft
arch: ${WEFT_ARCH}
version: ${WEFT_VERSION}
version_schema: none
section: net
maintainer: The weft authors
description: |-
  Virtual networks for KVM and Xen hosts
  Weft gives each tenant's guests Ethernet networks of their own, across hosts.
  This package has the server, the agent, the switch, and the hooks for libvirt and Xen.
depends: [iptables, systemd]
scripts:
  postinstall: dist/scripts/postinstall
  preremove: dist/scripts/preremove
  postremove: dist/scripts/postremove
