// Package paths names the places where the agent keeps things, unless told otherwise.
package paths

// The defaults of --data-dir, --socket and --pin-dir.
const (
	AgentData = "/var/lib/weft/agent"
	Socket    = "/run/weft/agent.sock"
	Pins      = "/sys/fs/bpf/weft"
)
