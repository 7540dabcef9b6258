package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"weft/internal/bpf"
	"weft/internal/doctor"
	"weft/internal/enrol"
	"weft/internal/lastrun"
	"weft/internal/paths"
	"weft/internal/rpc"
)

type doctorResult struct {
	Findings []doctor.Finding `json:"findings"`
	// Agent is false if none answered, which leaves the uplink and the paths unchecked.
	Agent bool   `json:"agent"`
	Peers uint32 `json:"peers"`
	Paths uint32 `json:"paths"`
}

func doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [HOST]",
		Short: "Find what is wrong with this host and its paths, and say what to do",
		Long: `Check the kernel, the uplink's offloads, the firewall, the clock, the certificate
and each server, and send full-size packets on every path to every peer, or only to
HOST. Each finding has a code, its cause and its remedy, and the warnings of
'weft status' are among them. The exit status is 1 if there is any.

It takes under a minute, and far less if all is well. Without an agent it checks
the kernel, the certificate, the servers and the clock.`,
		Example: `  weft doctor
  weft doctor host-b -o json`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeHost,
	}
	dataDir := cmd.Flags().String("data-dir", "", "the stopped agent's data `directory` (default: the one that it used)")
	output, socket := formatFlag(cmd), socketFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		result, err := examine(cmd.Context(), *socket, *dataDir, cmp.Or(args...))
		if err != nil {
			return err
		}
		result.Findings = append([]doctor.Finding{}, slices.Concat(doctor.Kernel(), result.Findings)...) // not null
		w := cmd.OutOrStdout()
		if err := printResult(w, *output, result, func() error { return printFindings(w, result) }); err != nil || len(result.Findings) == 0 {
			return err
		}
		return exitStatus(exitFailed)
	}
	return cmd
}

func examine(ctx context.Context, socket, dataDir, host string) (doctorResult, error) {
	const stuckAfter = 20 * time.Second
	prompt, cancel := context.WithTimeout(ctx, stuckAfter)
	defer cancel()
	_, err := askAgent(prompt, socket, rpc.AgentServiceClient.Status, &rpc.StatusRequest{})
	switch {
	case ctx.Err() != nil:
		return doctorResult{}, ctx.Err()
	case errors.Is(err, errNoAgent), errors.Is(err, errNoAnswer):
		findings, err := examineWithoutAgent(ctx, agentSocket(socket), dataDir, errors.Is(err, errNoAnswer))
		return doctorResult{Findings: findings}, err
	case err != nil:
		return doctorResult{}, err
	}
	m, err := askAgent(ctx, socket, rpc.AgentServiceClient.Examine, &rpc.ExamineRequest{Host: host})
	return doctorResult{Agent: true, Peers: m.GetPeers(), Paths: m.GetPaths(), Findings: each(m.GetFindings(), func(f *rpc.Finding) doctor.Finding {
		return doctor.Finding{Code: doctor.Code(f.GetCode()), Message: f.GetMessage(), Remedy: f.GetRemedy(), Hosts: f.GetHosts()}
	})}, err
}

func examineWithoutAgent(ctx context.Context, socket, dataDir string, stuck bool) ([]doctor.Finding, error) {
	if err := bpf.CheckPrivileges(); err != nil {
		return nil, err
	}
	pinDir, lastDataDir := lastrun.Dirs()
	forwarding := pinDir != ""
	pinDir, dataDir = cmp.Or(pinDir, paths.Pins), cmp.Or(dataDir, lastDataDir, paths.AgentData)
	credentials, err := enrol.Load(dataDir)
	if err != nil {
		return nil, err
	}
	all := doctor.Loading(pinDir)
	if credentials == nil && !stuck {
		return append(all, doctor.Finding{
			Code: doctor.NotJoined, Message: fmt.Sprintf("no agent is running at %s, and %s has no credentials", socket, dataDir),
			Remedy: "run 'weft init' or 'weft join TOKEN'; for an agent that is elsewhere, give --socket or --data-dir",
		}), nil
	}
	agent := doctor.Finding{
		Code: doctor.NoAgent, Message: fmt.Sprintf("no agent is running at %s, and the kernel forwards nothing for guests", socket),
		Remedy: "run 'systemctl restart weft-agent'; 'journalctl -u weft-agent' says what has happened",
	}
	if stuck {
		agent.Code, agent.Message = doctor.AgentStuck, fmt.Sprintf("the agent at %s does not answer", socket)
	} else if forwarding {
		agent.Message = fmt.Sprintf("no agent is running at %s: guests keep talking, but none can start or move, or get an answer from DHCP or DNS", socket)
	}
	if all = append(all, agent); credentials == nil {
		return all, nil
	}
	servers, _ := doctor.Servers(ctx, credentials, credentials.Servers)
	return append(all, servers...), nil
}

func printFindings(w io.Writer, r doctorResult) error {
	for _, f := range r.Findings {
		fmt.Fprintf(w, "%s: %s\n  remedy: %s\n\n", f.Code, f.Message, f.Remedy)
	}
	verdict, scope := "Nothing is wrong.", "Without an agent, the uplink, the firewall and the paths were not checked."
	if len(r.Findings) > 0 {
		verdict = count(len(r.Findings), "finding") + "."
	}
	if r.Agent {
		scope = fmt.Sprintf("Probed %s to %s.", count(int(r.Paths), "path"), count(int(r.Peers), "host"))
	}
	_, err := fmt.Fprintln(w, verdict, scope)
	return err
}
