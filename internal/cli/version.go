package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"weft/internal/rpc"
)

// An objectVersion is the value of --if-version. The API would take 0 for no condition.
type objectVersion int64

func (v *objectVersion) Type() string   { return "version" }
func (v *objectVersion) String() string { return strconv.FormatInt(int64(*v), 10) }

func (v *objectVersion) Set(s string) error {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n < 1 {
		return errors.New("give the version that 'weft get -o json' showed, a number from 1")
	}
	*v = objectVersion(n)
	return nil
}

func versionFlag(cmd *cobra.Command, version *int64) {
	cmd.Flags().Var((*objectVersion)(version), "if-version", "fail unless it still has this `version`, as -o json showed it")
}

// A versionList is the value of apply's --if-version: a version by KIND:PATH.
type versionList map[string]int64

func (l versionList) Type() string   { return "condition" }
func (l versionList) String() string { return "" }

func (l versionList) Set(s string) error {
	object, number, ok := strings.Cut(strings.ToLower(s), "=")
	if !ok {
		return errors.New("write it as KIND:PATH=VERSION, as in port:acme/web/web1=17, or as fabric=VERSION")
	}
	var v objectVersion
	err := v.Set(number)
	if earlier, again := l[object]; err == nil && again && earlier != int64(v) {
		return fmt.Errorf("%s has been given version %d too: keep one", object, earlier)
	}
	l[object] = int64(v)
	return err
}

// stamp gives the objects of a configuration their versions.
func (l versionList) stamp(config *rpc.Config) error {
	if len(l) == 0 {
		return nil
	}
	found := map[string]bool{}
	put := func(object string, version *int64) {
		if *version = l[object]; *version != 0 {
			found[object] = true
		}
	}
	for _, m := range config.GetTenants() {
		put("tenant:"+m.GetName(), &m.Version)
	}
	for _, m := range config.GetNetworks() {
		put("network:"+m.GetName(), &m.Version)
	}
	for _, m := range config.GetPorts() {
		put("port:"+m.GetName(), &m.Version)
	}
	for _, m := range config.GetRouters() {
		put("router:"+m.GetName(), &m.Version)
	}
	for _, m := range config.GetSecurityGroups() {
		put("security-group:"+m.GetName(), &m.Version)
	}
	for _, m := range config.GetPublicPools() {
		put("public-pool:"+m.GetName(), &m.Version)
	}
	if m := config.GetFabric(); m != nil {
		put("fabric", &m.Version)
	}
	for object := range l {
		if !found[object] {
			return usageError{fmt.Errorf("--if-version names %.200q, which the input does not describe: name one of its objects, as in port:acme/web/web1=17", object)}
		}
	}
	return nil
}
