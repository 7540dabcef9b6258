package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/client"
	"weft/internal/model"
	"weft/internal/rpc"
)

type serverRow struct {
	Name      string   `json:"name"`
	Addresses []string `json:"addresses"`
	Role      string   `json:"role"`
	Leader    bool     `json:"leader"`
	Health    string   `json:"health"`
	Version   string   `json:"version"`
}

var serverView = view[*rpc.ServerStatus, serverRow]{
	row: func(m *rpc.ServerStatus) serverRow {
		s := m.GetServer()
		return serverRow{s.GetName(), orEmpty(s.GetAddresses()), m.GetRole(), m.GetLeader(), m.GetHealth(), s.GetVersion()}
	},
	heads: []string{"NAME", "ADDRESSES", "ROLE", "LEADER", "HEALTH", "VERSION"},
	cells: func(r serverRow) []string {
		leader := ""
		if r.Leader {
			leader = "yes"
		}
		return []string{r.Name, strings.Join(r.Addresses, ","), r.Role, leader, r.Health, r.Version}
	},
}

func getServersCommand() *cobra.Command {
	var cmd *cobra.Command
	cmd = listCommand("servers [SERVER]", "List the servers, with their roles and health", "  weft get servers", serverView,
		func(ctx context.Context, name string) ([]*rpc.ServerStatus, error) {
			servers, err := listServers(ctx, name)
			if err != nil || name != "" {
				return servers, err
			}
			return servers, warnOfVoters(cmd.ErrOrStderr(), servers)
		}, []lister{serverNames})
	return cmd
}

func listServers(ctx context.Context, name string) ([]*rpc.ServerStatus, error) {
	resp, err := askWith(ctx, func(c *client.Client) (*rpc.ListServersResponse, error) {
		return c.Cluster.ListServers(ctx, &rpc.ListServersRequest{Path: name})
	})
	return resp.GetServers(), err
}

func serverNames(ctx context.Context, _ string) []string {
	servers, _ := listServers(ctx, "")
	return each(servers, func(s *rpc.ServerStatus) string { return s.GetServer().GetName() })
}

func warnOfVoters(w io.Writer, servers []*rpc.ServerStatus) error {
	voters := 0
	for _, s := range servers {
		if s.GetRole() == string(model.ServerVoter) {
			voters++
		}
	}
	if voters == 0 || voters%2 == 1 {
		return nil
	}
	return printWarnings(w, []*rpc.Warning{{
		Code:    "even-voters",
		Message: fmt.Sprintf("%d servers vote, which survive no more failures than %d would", voters, voters-1),
		Remedy:  "join one more with 'weft join --server', or run 'weft server remove'",
	}})
}

func removeServerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove NAME",
		Short: "Take a server out of the cluster",
		Long: `Take a server out of the cluster, whether it is dead or alive. It stops, and
does not start again until its data directory is emptied.

This is refused for the last server that takes writes, and if the others would
have no quorum. To replace a dead server, first remove it, then join the new one.`,
		Example:    "  weft server remove host-c",
		SuggestFor: []string{"delete", "rm"},
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("give one server's name, as 'weft get servers' lists it")
			}
			return nil
		},
		ValidArgsFunction: completePath([]lister{serverNames}, false),
	}
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		resp, err := askWith(cmd.Context(), func(c *client.Client) (*rpc.RemoveServerResponse, error) {
			return c.Cluster.RemoveServer(cmd.Context(), &rpc.RemoveServerRequest{Name: args[0]})
		})
		if err != nil {
			return err
		}
		change := &rpc.Change{Action: "delete", Kind: "server", Name: strings.ToLower(args[0])}
		return errors.Join(printChanges(cmd.OutOrStdout(), *output, []*rpc.Change{change}, false), warnOfVoters(cmd.ErrOrStderr(), resp.GetServers()))
	}
	return cmd
}
