// Package cli is weft's command line. Each file holds one family of commands,
// or one thing that they share.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"weft/internal/version"
)

const (
	exitFailed = 1
	exitUsage  = 2
)

// A usageError is a mistake in how a command was called.
type usageError struct{ error }

// An exitStatus ends the program without a message, for a command that has
// said all there is to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// Main runs the command that the program's arguments name, and returns its exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	root := rootCommand()
	started := false
	onStart(root, func() { started = true })
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	fmt.Fprintln(os.Stderr, "weft:", err)
	if _, ok := errors.AsType[usageError](err); ok || !started {
		fmt.Fprintf(os.Stderr, "See '%s --help'.\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailed
}

// onStart has each command call f as its own work begins. What fails before
// that, cobra found in the arguments.
func onStart(cmd *cobra.Command, f func()) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			f()
			return run(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		onStart(sub, f)
	}
}

// Command returns the whole tree of commands, for writing the manual.
func Command() *cobra.Command { return rootCommand() }

func rootCommand() *cobra.Command {
	root := family("weft", "Virtual networks for KVM and Xen hosts", `  weft network create acme/web --subnet 10.0.1.0/24
  weft port create acme/web/web1
  weft port attach acme/web/web1 --dev tap0`)
	root.Version = version.Version
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		if cmd.HasSubCommands() && cmd.Flags().NArg() > 0 {
			return unknownCommand(cmd, cmd.Flags().Arg(0)) // the flag is not to blame
		}
		return err
	})
	section(root, "Setting up:", initCommand(), joinCommand())
	section(root, "Backing up:", backupCommand(), restoreCommand())
	section(root, "Cluster commands:",
		applyCommand(), exportCommand(), getCommand(),
		tenantCommand(), networkCommand(), portCommand(portXMLCommand(), attachCommand(), detachCommand()),
		routerCommand(), groupCommand(), poolCommand(), hostCommand(), fabricCommand(), tokenCommand(), credentialCommand(), auditCommand(), uiCommand())
	section(root, "Host commands:",
		statusCommand(), doctorCommand(), pathsCommand(), topCommand(), traceCommand(), dropsCommand(), captureCommand(), resetCommand(), hookCommand())
	section(root, "Daemons:", serverCommand(), agentCommand(), switchCommand())
	section(root, "Trying it out:", demoCommand(), labCommand())

	addBuiltins(root)
	return root
}

// section adds commands that the root's help lists under a title.
func section(root *cobra.Command, title string, members ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range members {
		cmd.GroupID = title
	}
	root.AddCommand(members...)
}

// addBuiltins holds cobra's own commands to weft's conventions: each has an
// example, and a name that is not known is wrong usage.
func addBuiltins(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  weft help port create"
			cmd.Args = func(_ *cobra.Command, args []string) error {
				if found, rest, _ := root.Find(args); len(rest) > 0 {
					return unknownCommand(found, rest[0])
				}
				return nil
			}
		case "completion":
			cmd.Example, cmd.RunE = "  source <(weft completion bash)", runFamily
			for _, shell := range cmd.Commands() {
				shell.Example = fmt.Sprintf("  weft completion %[1]s > weft.%[1]s", shell.Name())
			}
		}
	}
}

// family returns a command that only holds others.
func family(name, short, example string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:                        name,
		Short:                      short,
		Example:                    example,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: 2,
		RunE:                       runFamily,
	}
	cmd.AddCommand(members...)
	return cmd
}

func runFamily(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.SetOut(cmd.ErrOrStderr())
		return errors.Join(cmd.Help(), exitStatus(exitUsage))
	}
	return unknownCommand(cmd, args[0])
}

func unknownCommand(parent *cobra.Command, name string) error {
	err := fmt.Errorf("unknown command %q", name)
	if near := parent.SuggestionsFor(name); len(near) > 0 {
		err = fmt.Errorf("%w; did you mean %q?", err, near[0])
	}
	return usageError{err}
}
