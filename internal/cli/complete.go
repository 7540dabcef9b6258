package cli

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// completionPatience is how long a shell may wait for the server.
const completionPatience = 2 * time.Second

// completeFlag has shells offer a flag's few values.
func completeFlag(cmd *cobra.Command, flag string, values ...string) {
	completeWith(cmd, flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp))
}

func completeWith(cmd *cobra.Command, flag string, f cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(flag, f); err != nil {
		panic(err) // no such flag
	}
}

// completeReferences has shells offer, for each flag, the names that the tenant in the command's path can use.
func completeReferences(cmd *cobra.Command, names lister, flags ...string) {
	for _, flag := range flags {
		completeWith(cmd, flag, func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 0 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			tenant, _, _ := strings.Cut(args[0], "/")
			return each(names.in(cmd.Context(), tenant), path.Base), cobra.ShellCompDirectiveNoFileComp
		})
	}
}

// A lister returns the paths of one kind of object below a parent. If it fails
// it returns nothing: a shell has no place for an error.
type lister func(ctx context.Context, parent string) []string

func (l lister) in(ctx context.Context, parent string) []string {
	ctx, cancel := context.WithTimeout(ctx, completionPatience)
	defer cancel()
	return l(ctx, parent)
}

func namesOf[M interface{ GetName() string }](list func(context.Context, string) ([]M, error)) lister {
	return func(ctx context.Context, parent string) []string {
		messages, _ := list(ctx, parent)
		return each(messages, M.GetName)
	}
}

// Each kind's path, as the lister of each of its labels.
var (
	tenantPath  = []lister{namesOf(listTenants)}
	networkPath = []lister{namesOf(listTenants), namesOf(listNetworks)}
	portPath    = []lister{namesOf(listTenants), namesOf(listNetworks), namesOf(listPorts)}
	routerPath  = []lister{namesOf(listTenants), namesOf(listRouters)}
	groupPath   = []lister{namesOf(listTenants), namesOf(listGroups)}
	poolPath    = []lister{namesOf(listPools)}
)

// completePath completes a path of existing objects, a label at a time. If more
// must follow, as for a new object, it ends in a slash.
func completePath(labels []lister, more bool) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		at := strings.Count(typed, "/")
		if len(args) > 0 || at >= len(labels) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		names := slices.DeleteFunc(labels[at].in(cmd.Context(), typed[:max(0, strings.LastIndexByte(typed, '/'))]), func(name string) bool {
			return !strings.HasPrefix(name, typed)
		})
		if at == len(labels)-1 && !more {
			return names, cobra.ShellCompDirectiveNoFileComp
		}
		for i := range names {
			names[i] += "/"
		}
		return names, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
}
