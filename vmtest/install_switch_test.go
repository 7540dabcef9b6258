package vmtest

import (
	"strings"
	"testing"
)

// switching makes host-b a fabric's only switch, inside its unit's sandbox, and undoes that.
func (s *site) switching(t *testing.T) {
	token := strings.TrimSpace(s.a.Sh(t, "weft token create --role switch"))
	s.b.Sh(t, `ip link add swp1 type veth peer name far1; ip link set far1 up
		printf 'name: edge1\nports: swp*\njoin: `+token+`\n' >/etc/weft/switch.yaml
		mkdir /run/systemd/system/weft-switch.service.d
		printf '[Service]\nWatchdogSec=4\n' >/run/systemd/system/weft-switch.service.d/short.conf
		systemctl daemon-reload; systemctl start weft-switch`)
	awaitSuccess(t, s.a, `weft get switches edge1 -o json | grep '"name": "swp1"'`)
	mentions(t, s.b.Sh(t, "cat /proc/"+unitProperty(t, s.b, "weft-switch", "MainPID")+"/status; ip link show swp1"), "CapBnd:\t000000c000003000", "PROMISC")

	s.b.Sh(t, "systemctl kill --signal STOP weft-switch")
	awaitSuccess(t, s.b, "systemctl is-active weft-switch; systemctl show weft-switch | grep NRestarts=[1-9]")

	s.b.Sh(t, `systemctl stop weft-switch; weft switch reset; ip link delete swp1
		rm -r /etc/weft/switch.yaml /var/lib/weft/switch /run/systemd/system/weft-switch.service.d; systemctl daemon-reload`)
	s.a.Sh(t, "weft switch delete edge1")
}
