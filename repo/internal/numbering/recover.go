package numbering

import (
	"slices"

	"weft/internal/model"
	"weft/repo/internal/state"
)

// Recover gives a port back the number that it got on a host after the backup,
// under which other hosts still send to it. It does nothing if the number may
// have meant anything else since the restore.
func (w *Write) Recover(port model.PortName, n model.PortNumber) {
	held := w.next.Numbers(port)
	if n.Number == 0 || n.Number > w.next.LastNumber(n.Host) || (model.Port{Numbers: held}).NumberOn(n.Host).Number != 0 {
		return
	}
	if _, taken := w.next.NumberHolder(n.Host, n.Number); taken {
		return
	}
	for f := range w.next.FreeNumbers(n.Host) {
		if f.Number == n.Number {
			if f.LastUsed > w.base.Restore.Revision {
				return
			}
			w.add(state.TakeFreeNumber(f))
			break
		}
	}
	n.Since = w.revision()
	kept := slices.Insert(slices.Clone(held), 0, n)
	w.keep(port, kept[:min(len(kept), model.NumbersKept)])
}
