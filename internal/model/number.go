package model

const (
	// MaxPortNumber is the highest number of a port on a host. In a source
	// address, the bit above it says that the frame was routed.
	MaxPortNumber = 1<<15 - 1
	// NumbersKept is on how many hosts a port keeps its number, so that they can relay its stragglers.
	NumbersKept = 8
)

// A PortNumber stands for a port in the location addresses of one host. The server gives it out.
type PortNumber struct {
	Host   HostID
	Number uint16 // from 1 to MaxPortNumber
	// Since is a revision of the directory such that every view at it, or at a later one, has the number.
	Since int64
}

// NumbersPorts reports whether the fabric's frames name their ports by number.
func (f Fabric) NumbersPorts() bool { return f.Mode == ModeTorii || f.Mode == ModePortLand }

// NumberOn returns the port's number on a host; zero if it has none there.
func (p Port) NumberOn(host HostID) PortNumber {
	for _, n := range p.Numbers {
		if n.Host == host {
			return n
		}
	}
	return PortNumber{}
}
