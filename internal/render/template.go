package render

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"text/template"

	"weft/encap"
	"weft/internal/rules"
)

// Template runs a user's Go template on what the format JSON has, under the
// same keys. Errors quote the template by its name.
func Template(s rules.Switch, name, text string) ([]byte, error) {
	t, err := template.New(name).Option("missingkey=error").Funcs(userFuncs).Parse(text)
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(s)
	if err != nil {
		return nil, err
	}
	var data any
	if err := json.Unmarshal(encoded, &data); err != nil {
		return nil, err
	}
	var out bytes.Buffer
	if err := t.Execute(&out, withIntegers(data)); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}

// withIntegers replaces JSON's floats, which print with exponents and don't
// compare with a template's constants.
func withIntegers(v any) any {
	switch v := v.(type) {
	case float64:
		return int64(v)
	case []any:
		for i := range v {
			v[i] = withIntegers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = withIntegers(v[key])
		}
	}
	return v
}

var userFuncs = template.FuncMap{
	"sh": shellQuote,
	"json": func(v any) (string, error) {
		text, err := json.Marshal(v)
		return string(text), err
	},
	"word": func(s string) (string, error) {
		const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_./:-"
		if s == "" || s[0] == '-' || strings.Trim(s, plain) != "" {
			return "", fmt.Errorf("%.80q is not a plain word", s)
		}
		return s, nil
	},
	"join": func(separator string, list []any) string {
		texts := make([]string, len(list))
		for i, v := range list {
			texts[i] = fmt.Sprint(v)
		}
		return strings.Join(texts, separator)
	},
	"address": func(prefix string) (string, error) {
		p, err := netip.ParsePrefix(prefix)
		return p.Addr().String(), err
	},
	"netmask": func(prefix string) (string, error) {
		p, err := netip.ParsePrefix(prefix)
		return net.IP(net.CIDRMask(p.Bits(), p.Addr().BitLen())).String(), err
	},
	"dotted": func(mac string) (string, error) {
		m, err := encap.ParseMAC(mac)
		return fmt.Sprintf("%x.%x.%x", m[:2], m[2:4], m[4:]), err
	},
}
