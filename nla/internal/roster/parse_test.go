package roster

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"weft/internal/model"
	"weft/nla/internal/datapath"
)

// version1 is a file that hosts have on disk: every later weft must read it.
const version1 = `{
  "version": 1,
  "kernel": "boot/7",
  "last_slot": 9,
  "guests": [{"port": "acme/web/web1", "device": "tap0", "ifindex": 12, "slot": 3}]
}`

func TestParseVersion1(t *testing.T) {
	want := &Roster{Version: 1, Kernel: "boot/7", LastSlot: 9, Guests: []Guest{{Port: "acme/web/web1", Device: "tap0", Ifindex: 12, Slot: 3}}}
	if got, err := parse([]byte(version1)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func withGuests(n int, slot func(i int) int) string {
	guests := make([]string, n)
	for i := range guests {
		guests[i] = fmt.Sprintf(`{"port": "a/b/p%d", "device": "tap%[1]d", "ifindex": %d, "slot": %d}`, i, i+1, slot(i))
	}
	return `{"version": 1, "guests": [` + strings.Join(guests, ",") + `]}`
}

func TestParseRefusals(t *testing.T) {
	const damaged = "remove it, and attach the guests again"
	for name, tt := range map[string]struct{ file, want string }{
		"empty":             {"", damaged},
		"cut short":         {version1[:len(version1)/2], damaged},
		"no version":        {"{}", damaged},
		"newer":             {`{"guests": {}, "version": 2}`, "upgrade weft"},
		"no device":         {strings.Replace(version1, `"ifindex": 12`, `"ifindex": 0`, 1), damaged},
		"the uplink's slot": {withGuests(1, func(int) int { return int(datapath.UplinkSlot) }), damaged},
		"no such slot":      {withGuests(1, func(int) int { return datapath.Slots }), damaged},
		"a shared slot":     {withGuests(2, func(int) int { return 1 }), damaged},
		"too many guests":   {withGuests(model.MaxHostPorts+1, func(i int) int { return i + 1 }), damaged},
	} {
		if _, err := parse([]byte(tt.file)); err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%s: got %v, want %q", name, err, tt.want)
		}
	}
	if _, err := parse([]byte(withGuests(model.MaxHostPorts, func(i int) int { return i + 1 }))); err != nil {
		t.Errorf("a full host: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(version1))
	f.Add([]byte(withGuests(2, func(i int) int { return i + 1 })))
	f.Add([]byte(`{"version": 1, "last_slot": 65535}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := parse(data)
		if err != nil || len(r.Guests) == model.MaxHostPorts {
			return
		}
		// Whatever is accepted must be fit to go on with.
		if r, err = r.With(Guest{Port: "acme/web/new", Device: "new0", Ifindex: 99}); err != nil {
			t.Fatal(err)
		}
		if data, err = json.Marshal(r); err != nil {
			t.Fatal(err)
		}
		if again, err := parse(data); err != nil || !reflect.DeepEqual(again, r) {
			t.Fatalf("%s is read back as %+v, %v", data, again, err)
		}
	})
}
