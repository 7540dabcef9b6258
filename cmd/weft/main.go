// Weft gives KVM and Xen guests virtual networks. This one program is the
// server, the agent and the command line for both.
package main

import (
	"os"

	"weft/internal/cli"
)

func main() { os.Exit(cli.Main()) }
