package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/model"
	"weft/internal/rpc"
)

// A kind is what the commands on single objects need to know of them.
type kind[Message, Row any] struct {
	name   string
	path   string // an example
	labels []lister
	view   view[Message, Row]
}

// command completes cmd, which acts on one path and prints the object as it is then.
func (k kind[Message, Row]) command(cmd *cobra.Command, do func(ctx context.Context, path string) (Message, error)) *cobra.Command {
	cmd.Args, cmd.ValidArgsFunction = onePath(k.path), completePath(k.labels, false)
	if cmd.Name() == "create" {
		cmd.ValidArgsFunction = completePath(k.labels[:len(k.labels)-1], true)
	}
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m, err := do(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return k.view.printOne(cmd.OutOrStdout(), *output, m)
	}
	return cmd
}

// deleteCommand returns the command that deletes an object, and reports that as apply would.
func (k kind[Message, Row]) deleteCommand(short string, do func(ctx context.Context, path string) error) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "delete PATH",
		Short:             short,
		Example:           "  weft " + k.name + " delete " + k.path,
		Args:              onePath(k.path),
		ValidArgsFunction: completePath(k.labels, false),
	}
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := do(cmd.Context(), args[0]); err != nil {
			return err
		}
		change := &rpc.Change{Action: "delete", Kind: k.name, Name: strings.ToLower(args[0])}
		return printChanges(cmd.OutOrStdout(), *output, []*rpc.Change{change}, false)
	}
	return cmd
}

// deleteIfCommand is deleteCommand for an object that has a version; 0 stands for any.
func (k kind[Message, Row]) deleteIfCommand(short string, do func(ctx context.Context, path string, version int64) error) *cobra.Command {
	var version int64
	cmd := k.deleteCommand(short, func(ctx context.Context, path string) error { return do(ctx, path, version) })
	versionFlag(cmd, &version)
	return cmd
}

// onePath accepts exactly one argument, a path of the given form.
func onePath(example string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch len(args) {
		case 0:
			return fmt.Errorf("a path is missing, as in %s", example)
		case 1:
			return nil
		}
		return fmt.Errorf("unexpected %q: give one path, as in %s", args[1], example)
	}
}

func noArgs(_ *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unexpected %q: this command takes only flags", args[0])
	}
	return nil
}

// givenFields returns the API's fields whose flags were given; fields maps each flag to its
// field, or to "" if it counts but has none.
func givenFields(flags *pflag.FlagSet, fields map[string]string) (*fieldmaskpb.FieldMask, error) {
	mask := &fieldmaskpb.FieldMask{}
	var choices []string
	given := false
	for flag, field := range fields {
		choices = append(choices, "--"+flag)
		if given = given || flags.Changed(flag); flags.Changed(flag) && field != "" {
			mask.Paths = append(mask.Paths, field)
		}
	}
	if !given {
		slices.Sort(choices)
		return nil, usageError{fmt.Errorf("nothing to set: give %s", strings.Join(choices, " or "))}
	}
	mask.Normalize()
	return mask, nil
}

// words splits a flag's value at commas and spaces.
func words(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ',' || r == ' ' })
}

func groupsFlag(cmd *cobra.Command, groups *[]string, usage string) {
	cmd.Flags().StringSliceVar(groups, "security-group", nil, usage+"; may be repeated")
	completeReferences(cmd, namesOf(listGroups), "security-group")
}

func sourceCheckFlag(cmd *cobra.Command, check *string, usage string) {
	cmd.Flags().StringVar(check, "source-check", "", "what becomes of frames with a forged source, as a `mode`: "+usage)
	completeFlag(cmd, "source-check", string(model.SourceCheckEnforce), string(model.SourceCheckLog), string(model.SourceCheckOff))
}
