package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"weft/internal/client"
	"weft/internal/conffile"
	"weft/internal/model"
	"weft/internal/rpc"
)

type applyOptions struct {
	files               []string
	dryRun, prune, wait bool
	timeout             time.Duration
	versions            versionList
	output              *format
}

func applyCommand() *cobra.Command {
	o := applyOptions{timeout: 5 * time.Minute, versions: versionList{}}
	cmd := &cobra.Command{
		Use:   "apply -f FILE...",
		Short: "Make the cluster as files describe it",
		Long: `Check the files as a whole, make the changes that they call for, and print those.

If anything is wrong, nothing changes, and every fault is listed with its line.
An apply that was interrupted finishes when it is run again.`,
		Example: `  weft apply -f acme.yaml --wait
  weft apply -f tenants/*.yaml --prune --dry-run
  weft apply -f acme.yaml --if-version security-group:acme/web=17`,
		Args: func(*cobra.Command, []string) error {
			if len(o.files) == 0 {
				return errors.New("no input: name the files with -f, or use -f - for stdin")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			o.files = append(o.files, args...)
			return o.run(cmd)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVarP(&o.files, "file", "f", nil, "the `file` to read, or - for stdin; more may follow")
	flags.BoolVar(&o.dryRun, "dry-run", false, "check and print the changes, but make none")
	flags.BoolVar(&o.prune, "prune", false, "delete what the files leave out of the tenants that they name")
	flags.BoolVar(&o.wait, "wait", false, "return when every live host concerned has programmed the changes")
	flags.Var((*span)(&o.timeout), "timeout", "give up on the server and the hosts after this long")
	flags.Var(o.versions, "if-version", "change nothing unless an object of the input still has a version, as `KIND:PATH=VERSION`; may be repeated")
	o.output = formatFlag(cmd)
	return cmd
}

func (o applyOptions) run(cmd *cobra.Command) error {
	progress := newCounter(cmd.ErrOrStderr())
	in, err := o.read(cmd, progress)
	if err != nil {
		return err
	}
	deadline := time.Now().Add(o.timeout)
	ctx, cancel := context.WithDeadline(cmd.Context(), deadline)
	defer cancel()

	// What could be read of a wrong input still goes to the server, for its share of the faults.
	wrong := len(in.Faults(nil)) > 0
	req := &rpc.ApplyRequest{Config: in.Config, DryRun: o.dryRun || wrong, Prune: o.prune}
	if err := o.versions.stamp(in.Config); err != nil && !wrong {
		return err
	}
	resp, err := applyShowing(ctx, progress, req)
	refused, isRefusal := errors.AsType[model.Faults](err)
	switch {
	case wrong || isRefusal:
		faults := in.Faults(refused)
		fmt.Fprintln(cmd.ErrOrStderr(), faults)
		summary := count(len(faults), "fault") + " in the input; nothing was changed"
		if err != nil && !isRefusal {
			return fmt.Errorf("%s. There may be more, which only a server can find: %w", summary, err)
		}
		return errors.New(summary)
	case err != nil:
		return o.unfinished(ctx, err)
	}

	if in.Config.GetTenants() == nil && !concernsAll(in.Config) {
		fmt.Fprintln(cmd.ErrOrStderr(), "weft: the input describes nothing")
	}
	if err := printChanges(cmd.OutOrStdout(), *o.output, resp.GetChanges(), o.dryRun); err != nil || o.dryRun || !o.wait {
		return err
	}
	return o.waitForHosts(cmd.Context(), in.Config, resp.GetRevision(), deadline)
}

// applyShowing is Apply, with its progress shown.
func applyShowing(ctx context.Context, progress *counter, req *rpc.ApplyRequest) (*rpc.ApplyResponse, error) {
	defer progress.erase()
	return ask(ctx, func(api rpc.ConfigServiceClient, ctx context.Context, req *rpc.ApplyRequest) (*rpc.ApplyResponse, error) {
		stream, err := api.ApplyStream(ctx, &rpc.ApplyStreamRequest{Request: req})
		if err != nil {
			return nil, err
		}
		defer stream.Close()
		whole := &rpc.ApplyResponse{}
		for stream.Receive() {
			progress.relay(stream.Msg().GetProgress())
			part := stream.Msg().GetResult()
			whole.Changes, whole.Revision = append(whole.Changes, part.GetChanges()...), part.GetRevision()
		}
		return whole, stream.Err()
	}, req)
}

// read gives way to Ctrl-C, which does not end a read from a terminal or a pipe.
func (o applyOptions) read(cmd *cobra.Command, progress *counter) (*conffile.Input, error) {
	done := make(chan *conffile.Input, 1)
	go func() {
		in := conffile.Read(o.files, cmd.InOrStdin(), func(file string, done, total int) { progress.show("reading "+file, done>>10, total>>10, "KiB") })
		progress.erase()
		done <- in
	}()
	select {
	case in := <-done:
		return in, nil
	case <-cmd.Context().Done():
		return nil, errors.New("interrupted; nothing was changed")
	}
}

// unfinished explains an Apply that may have stopped halfway.
func (o applyOptions) unfinished(ctx context.Context, err error) error {
	const remedy = "run the same command again to finish"
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return errors.New("interrupted: " + remedy)
	case ctx.Err() != nil:
		return fmt.Errorf("no answer from the server within --timeout %s: %s", o.timeout, remedy)
	case client.Unreachable(err):
		return fmt.Errorf("%w; then %s", err, remedy)
	}
	return err
}

// concernsAll reports whether a configuration has what every host knows.
func concernsAll(config *rpc.Config) bool {
	bridged := func(n *rpc.Network) bool { return n.GetBridge() != "" }
	return config.GetFabric() != nil || config.GetPublicPools() != nil || slices.ContainsFunc(config.GetNetworks(), bridged)
}

func (o applyOptions) waitForHosts(ctx context.Context, config *rpc.Config, revision int64, deadline time.Time) error {
	// The server must have time to say which hosts are behind.
	ctx, cancel := context.WithDeadline(ctx, deadline.Add(5*time.Second))
	defer cancel()
	req := &rpc.WaitRequest{Revision: revision, Timeout: durationpb.New(max(time.Until(deadline), time.Millisecond))}
	if !concernsAll(config) {
		req.Tenants = each(config.GetTenants(), (*rpc.Tenant).GetName)
	}
	resp, err := ask(ctx, rpc.ConfigServiceClient.Wait, req)
	if err != nil {
		return fmt.Errorf("the changes are stored, but the wait for the hosts failed: %w", err)
	}
	if behind := resp.GetPendingHosts(); len(behind) > 0 {
		return fmt.Errorf("the changes are stored, but after %s they are not programmed on %s: see 'weft status' there", o.timeout, strings.Join(behind, ", "))
	}
	return nil
}
