package nla

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"weft/internal/bpf"
	"weft/internal/bridge"
	"weft/internal/dirlock"
	"weft/internal/lastrun"
	"weft/internal/paths"
	"weft/nla/internal/datapath"
	"weft/nla/internal/outside"
	"weft/nla/internal/roster"
)

// Reset removes all that weft put into the kernel of a host whose agent is not
// running, and leaves its guests' devices down. It refuses while guests are
// attached, unless forced. The host stays a member of its cluster.
//
// Of cfg it uses DataDir and PinDir; by default, those of the last agent.
func Reset(cfg Config, force bool) error {
	if err := bpf.CheckPrivileges(); err != nil {
		return err
	}
	pinDir, dataDir := lastrun.Dirs()
	pinDir = cmp.Or(cfg.PinDir, pinDir, paths.Pins)
	dataDir = cmp.Or(cfg.DataDir, dataDir, paths.AgentData)

	guests, err := roster.Load(filepath.Join(dataDir, rosterFile))
	if err == nil {
		err = refuseGuests(guests)
	}
	if err != nil && !force {
		return err
	}
	if err := datapath.Remove(pinDir); errors.Is(err, dirlock.ErrBusy) {
		return fmt.Errorf("%w: stop the agent, or name its socket with --socket", err)
	} else if err != nil {
		return err
	}
	return errors.Join(outside.Remove(), bridge.RemoveAll(), forgetGuests(dataDir))
}

// reset does the same for a running agent, and stops it.
func (a *agent) reset(force bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := refuseGuests(a.roster.Load()); err != nil && !force {
		return err
	}
	a.failure = errReset
	defer a.stop()
	a.log.Info("removing the datapath, and stopping")
	a.openOutside(outside.State{})
	return errors.Join(outside.Remove(), a.datapath.Remove(), bridge.RemoveAll(), forgetGuests(a.dataDir))
}

func refuseGuests(r *roster.Roster) error {
	guests := r.Present().Without(func(g roster.Guest) bool { return g.Port == "" }).Guests
	if len(guests) == 0 {
		return nil
	}
	which := fmt.Sprintf("port %s is", guests[0].Port)
	if len(guests) > 1 {
		which = fmt.Sprintf("port %s and %d more are", guests[0].Port, len(guests)-1)
	}
	return fmt.Errorf("%s attached, and would be cut off: detach first, or add --force", which)
}

func forgetGuests(dataDir string) error {
	if err := os.Remove(filepath.Join(dataDir, rosterFile)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
