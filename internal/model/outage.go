package model

// MaxOutages is how many a host reports. It picks the first peers by name.
const MaxOutages = 32

// An Outage names the paths from a host to one peer that have failed.
type Outage struct {
	Peer HostName
	// Paths is how many there are in all, and Failed has a bit for each one's number.
	Paths  int
	Failed uint32
}

// Has reports whether a path is among the failed ones.
func (o Outage) Has(path int) bool { return o.Failed>>path&1 != 0 }
