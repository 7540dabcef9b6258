package cli

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/client"
	"weft/internal/pki"
	"weft/internal/rpc"
)

type credentialRow struct {
	Name    string `json:"name"`
	Role    string `json:"role"`
	Tenant  string `json:"tenant"`
	Created string `json:"created"` // empty for the cluster's first admin.yaml
	Creator string `json:"creator"`
}

var credentialView = view[*rpc.Credential, credentialRow]{
	row: func(m *rpc.Credential) credentialRow {
		return credentialRow{Name: m.GetName(), Role: m.GetRole(), Tenant: m.GetTenant(), Created: timeText(m.GetCreated()), Creator: m.GetCreator()}
	},
	heads: []string{"NAME", "ROLE", "TENANT", "CREATED", "CREATOR"},
	cells: func(r credentialRow) []string { return []string{r.Name, r.Role, r.Tenant, r.Created, r.Creator} },
}

func timeText(t *timestamppb.Timestamp) string {
	if t == nil {
		return ""
	}
	return t.AsTime().Format(time.RFC3339)
}

// askAccess is [ask] for the access service.
func askAccess[Request, Response any](ctx context.Context, method func(rpc.AccessServiceClient, context.Context, *Request) (*Response, error), req *Request) (*Response, error) {
	return askWith(ctx, func(c *client.Client) (*Response, error) { return method(c.Access, ctx, req) })
}

func listCredentials(ctx context.Context, name string) ([]*rpc.Credential, error) {
	resp, err := askAccess(ctx, rpc.AccessServiceClient.ListCredentials, &rpc.ListCredentialsRequest{Path: name})
	return resp.GetCredentials(), err
}

var credentialPath = []lister{namesOf(listCredentials)}

func credentialCommand() *cobra.Command {
	revoke := revokeCommand("credential", "alice", credentialPath, func(ctx context.Context, name string) (string, error) {
		_, err := askAccess(ctx, rpc.AccessServiceClient.RevokeCredential, &rpc.RevokeCredentialRequest{Name: name})
		return name, err
	})
	revoke.Short = "End a credential at once"
	revoke.Long = `End a credential at once, on every server, with the calls that it has open.

Revoking admin ends every copy of every admin.yaml. Each server then writes a new
one into its data directory.`
	create := createCredentialCommand()
	return family("credential", "Let people and programs use the cluster", create.Example, create, revoke)
}

// revokeCommand returns the command that ends a credential or a token, whose name do returns.
func revokeCommand(kind, example string, labels []lister, do func(ctx context.Context, arg string) (string, error)) *cobra.Command {
	cmd := &cobra.Command{Use: "revoke NAME", Example: "  weft " + kind + " revoke " + example, Args: oneName(example), ValidArgsFunction: completePath(labels, false)}
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name, err := do(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return printChanges(cmd.OutOrStdout(), *output, []*rpc.Change{{Action: "delete", Kind: kind, Name: strings.ToLower(name)}}, false)
	}
	return cmd
}

func oneName(example string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("give one name, such as %s", example)
		}
		return nil
	}
}

func createCredentialCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create NAME --role ROLE",
		Short: "Make a credential, and write it to a file",
		Long: `Make a credential, and write it to a file for WEFT_CONFIG. Its key is made here,
and never reaches a server. Commands renew its certificate as they use it.

An admin may do everything. A read-only credential may list and export it all. A
tenant's may change one tenant's networks, ports, routers and security groups.`,
		Example: `  weft credential create alice --role admin
  weft credential create acme-ci --role tenant --tenant acme --file ci.yaml`,
		Args:              oneName("alice"),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	want, roles := &rpc.Credential{}, []string{string(pki.RoleAdmin), string(pki.RoleReadOnly), string(pki.RoleTenant)}
	cmd.Flags().StringVar(&want.Role, "role", "", "its `role`: admin, read-only or tenant")
	cmd.Flags().StringVar(&want.Tenant, "tenant", "", "the `tenant` that it reaches, for the role tenant")
	file := cmd.Flags().StringP("file", "f", "", "the new `file` to write, or - for stdout (default NAME.yaml)")
	completeFlag(cmd, "role", roles...)
	completeWith(cmd, "tenant", func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
		return tenantPath[0].in(cmd.Context(), ""), cobra.ShellCompDirectiveNoFileComp
	})
	output := formatFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		want.Name, want.Role = args[0], strings.ToLower(want.GetRole())
		switch role := want.GetRole(); {
		case role == "":
			return usageError{errors.New("--role is missing: give admin, read-only or tenant")}
		case !slices.Contains(roles, role):
			return usageError{fmt.Errorf("--role %q: use admin, read-only or tenant", role)}
		case (role == string(pki.RoleTenant)) != (want.GetTenant() != ""):
			return usageError{errors.New("--role tenant and --tenant go together: give both, or neither")}
		case *file == "-":
			_, text, err := createCredential(cmd.Context(), want)
			if err == nil {
				_, err = cmd.OutOrStdout().Write(text)
			}
			return err
		}
		path := cmp.Or(*file, strings.ToLower(strings.ReplaceAll(want.GetName(), "/", "-"))+".yaml")
		made, err := createCredentialIn(cmd.Context(), want, path)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Wrote %s. Keep it secret, and name it in WEFT_CONFIG.\n", path)
		return credentialView.printOne(cmd.OutOrStdout(), *output, made)
	}
	return cmd
}

// createCredentialIn makes the file first, so that no credential is made whose key has nowhere to go.
func createCredentialIn(ctx context.Context, want *rpc.Credential, path string) (*rpc.Credential, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s exists already: remove it, or choose another with --file", path)
	} else if err != nil {
		return nil, fmt.Errorf("%w: choose another with --file", err)
	}
	defer file.Close()
	made, text, err := createCredential(ctx, want)
	if err != nil {
		_ = os.Remove(path) // it is empty
		return nil, err
	}
	_, err = file.Write(text)
	if err = errors.Join(err, file.Sync()); err != nil {
		return nil, fmt.Errorf("%w: run 'weft credential revoke %s', and create it again", err, made.GetName())
	}
	return made, nil
}

// createCredential also returns the text of the credential's file.
func createCredential(ctx context.Context, want *rpc.Credential) (*rpc.Credential, []byte, error) {
	key, err := pki.NewKey()
	if err != nil {
		return nil, nil, err
	}
	public, err := x509.MarshalPKIXPublicKey(&key.PublicKey)
	if err != nil {
		return nil, nil, err
	}
	resp, err := askAccess(ctx, rpc.AccessServiceClient.CreateCredential, &rpc.CreateCredentialRequest{Credential: want, PublicKey: public})
	if err != nil {
		return nil, nil, err
	}
	ca, cert, err := client.Certificates(resp)
	if err != nil {
		return nil, nil, err
	}
	creds, err := pki.NewCredentials(resp.GetServers(), ca, cert, key)
	if err != nil {
		return nil, nil, err
	}
	text, err := creds.Marshal()
	return resp.GetCredential(), text, err
}

// renewIfDue keeps a user's file alive. The command has done its work, so a failure matters only near the end.
func renewIfDue(ctx context.Context, c *client.Client, creds *pki.Credentials) {
	const patience, notice = 5 * time.Second, 30 * 24 * time.Hour
	if !creds.Due() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	end := creds.Certificate().NotAfter
	if err := c.Renew(ctx, creds); err != nil && time.Until(end) < notice {
		fmt.Fprintf(os.Stderr, "weft: these credentials expire at %s, and were not renewed (%v): let weft write their file, or get new ones\n", end.Format(time.RFC3339), err)
	}
}
