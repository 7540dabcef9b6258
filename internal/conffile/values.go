package conffile

import (
	"fmt"
	"strconv"
	"strings"

	"weft/internal/model"
	"weft/internal/yamlfile"
)

// A value is a node that gives one field of an object.
type value struct {
	in   *Input
	spot spot
	node yamlfile.Node
	used bool // it goes into the configuration, and is not just checked
}

func (in *Input) value(s spot, n yamlfile.Node, used bool) value {
	if used {
		in.places[s] = n.Place
	}
	return value{in, s, n, used}
}

// part returns the value of an item or a key inside v.
func (v value) part(suffix string, n yamlfile.Node) value {
	return v.in.value(v.spot.key(v.spot.field+suffix), n, v.used)
}

// into returns the reader of one key inside v.
func into[T any](v value, key string, field *T, read func(value) T) func(yamlfile.Node) {
	return func(n yamlfile.Node) { *field = read(v.part("."+key, n)) }
}

func (v value) fault(message string) {
	v.node.Faultf("%v", model.Fault{Kind: v.spot.kind, Object: v.spot.object, Field: v.spot.field, Message: message})
}

// setting reads a field of an object that several documents may describe.
// They may repeat the field, but must agree.
func setting[T any](in *Input, s spot, field *T, read func(value) T) func(yamlfile.Node) {
	return func(n yamlfile.Node) {
		earlier, again := in.settings[s]
		v := in.value(s, n, !again)
		got := read(v)
		if text := fmt.Sprint(got); !again {
			*field, in.settings[s] = got, text
		} else if text != earlier {
			v.fault(fmt.Sprintf("this differs from the value at %s: keep one of them", in.places[s]))
		}
	}
}

// textOf reads a value into its usual spelling. A bad one stays as it is, so
// that the server knows not to draw conclusions from it.
func textOf[T any](parse func(string) (T, error)) func(value) string {
	return func(v value) string {
		text, ok := v.node.Text()
		if !ok {
			return ""
		}
		parsed, err := parse(text)
		if err != nil {
			v.fault(err.Error())
			return text
		}
		return fmt.Sprint(parsed)
	}
}

// optional lets "", which templates leave for an unset variable, stand for no value.
func optional[T any](parse func(string) (T, error)) func(string) (string, error) {
	return func(text string) (string, error) {
		if text == "" {
			return "", nil
		}
		parsed, err := parse(text)
		return fmt.Sprint(parsed), err
	}
}

func listOf[T any](read func(value) T) func(value) []T {
	return func(v value) (list []T) {
		for i, item := range v.node.List() {
			list = append(list, read(v.part(fmt.Sprintf("[%d]", i), item)))
		}
		return list
	}
}

// references reads a list of other objects of the tenant, into their full paths.
func references(v value) []string { return listOf(textOf(model.Within[string](v.spot.object)))(v) }

// addresses reads a list of bare addresses.
var addresses = listOf(textOf(model.ParseAddr))

// numberUpTo reads a decimal number. The API would take 0 for the default,
// which is hardly what its writer meant.
func numberUpTo(most uint64) func(value) uint32 {
	return func(v value) uint32 {
		text, ok := v.node.Text()
		if !ok || text == "" {
			return 0
		}
		n, err := strconv.ParseUint(text, 10, 64)
		switch {
		case n > most:
			v.fault(fmt.Sprintf("%.80q is too large: the most is %d", text, most))
		case err != nil:
			v.fault(fmt.Sprintf("%.80q is not a whole number: write it with digits alone", text))
		case n == 0:
			v.fault(fmt.Sprintf("%.80q is too small: leave the key out for the default", text))
		default:
			return uint32(n)
		}
		return 0
	}
}

// onUnlessDenied reads a switch, in any of YAML's old and new words.
func onUnlessDenied(v value) bool {
	text, _ := v.node.Text()
	switch strings.ToLower(text) {
	case "false", "no", "off":
		return false
	case "", "true", "yes", "on":
	default:
		v.fault(fmt.Sprintf("%.80q is neither true nor false", text))
	}
	return true
}

// offUnlessAffirmed is [onUnlessDenied] for a switch that is off by default, as it is with no value.
func offUnlessAffirmed(v value) bool {
	text, _ := v.node.Text()
	return text != "" && onUnlessDenied(v)
}

// switchSetting is [setting] for a switch that is on by default, and then stays absent.
func switchSetting(in *Input, s spot, field **bool) func(yamlfile.Node) {
	return func(n yamlfile.Node) {
		on := *field == nil
		if setting(in, s, &on, onUnlessDenied)(n); !on {
			*field = &on
		}
	}
}
