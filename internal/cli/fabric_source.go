package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"weft/fabric"
	"weft/internal/cabling"
	"weft/internal/model"
	"weft/internal/modes"
	"weft/spain"
)

const topologyKinds = "weft's own, Graphviz or containerlab; - for stdin"

// topologyFlag gives cmd the -f flag, whose value is empty for the cluster's fabric.
func topologyFlag(cmd *cobra.Command) *string {
	return cmd.Flags().StringP("file", "f", "", "use this `file` and not the cluster's fabric: "+topologyKinds)
}

// loadFabric returns all that setting switches up takes: the fabric of the file at
// path, or of the cluster if that is empty. The plan is nil unless the mode is spain,
// as it is for a file that has only cables; then every edge switch has a MAC. The
// mode and the labels that are given replace a file's.
func loadFabric(cmd *cobra.Command, path string, given model.Fabric) (model.Fabric, *spain.Plan, error) {
	if path == "" {
		f, err := clusterFabric(cmd.Context())
		if err != nil || f.Mode != model.ModeSPAIN {
			return f, nil, err
		}
		plan, err := modes.StoredPlan(f)
		return f, plan, err
	}
	file, err := readTopology(cmd, path)
	if err != nil {
		return model.Fabric{}, nil, err
	}
	if err := override(file, given); err != nil {
		return model.Fabric{}, nil, err
	}
	if file.Foreign && cmp.Or(given.Mode, model.ModeSPAIN) == model.ModeSPAIN {
		file.Fabric.Mode = model.ModeSPAIN
		noteMadeUpMACs(cmd, file.FillMACs(fabric.Topology{}))
	}
	if err := file.Explain(modes.CheckMACs(file.Fabric)); err != nil || file.Fabric.Mode != model.ModeSPAIN {
		return file.Fabric, nil, err
	}
	plan, err := planFile(cmd, file)
	return file.Fabric, plan, err
}

// override gives a file the settings that flags have, and checks that its topology fits those.
func override(file *cabling.File, given model.Fabric) error {
	f := &file.Fabric
	f.Mode, f.Labels = cmp.Or(given.Mode, f.Mode), cmp.Or(given.Labels, f.Labels)
	f.Paths, f.VLANs = cmp.Or(given.Paths, f.Paths), cmp.Or(given.VLANs, f.VLANs)
	if !given.Mode.NeedsTree() {
		return nil
	}
	return file.Explain(modes.Check(*f))
}

// readTopology gives way to Ctrl-C, which does not end a read from a terminal or a pipe.
func readTopology(cmd *cobra.Command, path string) (*cabling.File, error) {
	name, in := "<stdin>", cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		name, in = path, file
	}
	var (
		file *cabling.File
		err  error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		file, err = cabling.Read(name, in)
	}()
	select {
	case <-done:
		return file, err
	case <-cmd.Context().Done():
		return nil, errInterrupted
	}
}

var errInterrupted = errors.New("interrupted")

// planFile plans a file's topology afresh, whatever its mode.
func planFile(cmd *cobra.Command, file *cabling.File) (*spain.Plan, error) {
	bar := newProgressBar(cmd.ErrOrStderr(), "planning")
	plan, err := modes.MakePlan(cmd.Context(), file.Fabric, nil, bar.show)
	bar.erase()
	switch {
	case cmd.Context().Err() != nil:
		return nil, errInterrupted
	case err != nil:
		return nil, file.Explain(model.Faults{modes.PlanFault(err)})
	}
	return plan, nil
}

func noteMadeUpMACs(cmd *cobra.Command, switches []string) {
	if len(switches) > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "weft: the file has no MAC for %s, so each gets one from its name; for a switch that cannot take a new MAC, state its own\n", model.Enumerate(switches))
	}
}
