package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v4"

	"weft/internal/conffile"
	"weft/internal/rpc"
)

func exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Print the configuration in the form that apply reads",
		Long:    "Print the configuration, with all that was allocated, in the form that apply reads.",
		Example: "  weft export > cluster.yaml",
		Args:    noArgs,
	}
	output := fileFormat{formatYAML}
	cmd.Flags().VarP(&output, "output", "o", "print as yaml or json")
	completeFlag(cmd, "output", string(formatYAML), string(formatJSON))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := exportShowing(cmd.Context(), newCounter(cmd.ErrOrStderr()))
		if err != nil {
			return err
		}
		file := conffile.Marshal(config)
		if output.format == formatYAML {
			_, err = cmd.OutOrStdout().Write(file)
			return err
		}
		// The check for duplicate keys compares each with every other.
		var tree map[string]any
		if err := yaml.Load(file, &tree, yaml.WithUniqueKeys(false)); err != nil {
			return err
		}
		return printResult(cmd.OutOrStdout(), formatJSON, tree, nil)
	}
	return cmd
}

// exportShowing is Export, with its progress shown.
func exportShowing(ctx context.Context, progress *counter) (*rpc.Config, error) {
	defer progress.erase()
	return ask(ctx, func(api rpc.ConfigServiceClient, ctx context.Context, req *rpc.ExportStreamRequest) (whole *rpc.Config, _ error) {
		stream, err := api.ExportStream(ctx, req)
		if err != nil {
			return nil, err
		}
		defer stream.Close()
		for stream.Receive() {
			if progress.relay(stream.Msg().GetProgress()); whole == nil {
				whole = stream.Msg().GetConfig()
			} else {
				whole.Ports = append(whole.Ports, stream.Msg().GetConfig().GetPorts()...)
			}
		}
		return whole, stream.Err()
	}, &rpc.ExportStreamRequest{})
}

// A fileFormat is a format that apply reads.
type fileFormat struct{ format }

func (f *fileFormat) Set(s string) error {
	if f.format.Set(s) != nil || f.format == formatTable {
		return errors.New("use yaml or json")
	}
	return nil
}
