// Package paths names the places where the daemons keep things, unless told otherwise.
package paths

// The defaults of the agent's --data-dir, --socket and --pin-dir.
const (
	AgentData = "/var/lib/weft/agent"
	Socket    = "/run/weft/agent.sock"
	Pins      = "/sys/fs/bpf/weft"
)

// The defaults of a switch's --data-dir and --pin-dir.
const (
	SwitchData = "/var/lib/weft/switch"
	SwitchPins = "/sys/fs/bpf/weft-switch"
)

// ServerData is the default of the server's --data-dir.
const ServerData = "/var/lib/weft/server"

// Files in a server's data directory.
const (
	// ServerIdentity has the credentials of a server that the cluster has admitted.
	ServerIdentity = "member.yaml"
	// ServerToken has a join token, until the server has joined.
	ServerToken = "join-token"
)

// Settings holds agent.yaml, server.yaml and switch.yaml.
const Settings = "/etc/weft"

// LibvirtStatus is where libvirt keeps the status of its QEMU guests; the default of --libvirt-dir.
const LibvirtStatus = "/run/libvirt/qemu"

// ResolvConf names the host's resolver; the default of --resolv-conf.
const ResolvConf = "/etc/resolv.conf"
