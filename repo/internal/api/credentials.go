package api

import (
	"bytes"
	"context"
	"crypto/rand"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/timestamppb"

	"weft/internal/model"
	"weft/internal/pki"
	"weft/internal/rpc"
	"weft/repo/internal/state"
)

const maxCredentials = 10_000

// firstAdmin stands for admin.yaml until that is first revoked.
var firstAdmin = &rpc.Credential{Name: pki.AdminName, Role: string(pki.RoleAdmin)}

// credential returns nil if there is none of that name.
func credential(current *state.State, name string) *rpc.Credential {
	if c := current.Credential(name); c != nil || name != pki.AdminName {
		return c
	}
	return firstAdmin
}

func parseCredentialName(text string) (string, error) {
	name, err := model.ParseHostName(text)
	if err != nil {
		return "", refuse(connect.CodeInvalidArgument, "", "%.80q cannot name a credential: use letters a to z and digits, with -, _ or . between them", text)
	}
	return string(name), nil
}

func findCredential(current *state.State, text string) (*rpc.Credential, error) {
	name, err := parseCredentialName(text)
	if err != nil {
		return nil, err
	}
	if c := credential(current, name); c != nil {
		return c, nil
	}
	return nil, notFound(state.KindCredential, name)
}

// credentialsOf returns the names of a tenant's credentials, which must not outlast it and reach its namesake.
func credentialsOf(current *state.State, tenant model.TenantName) (names []string) {
	for c := range current.Credentials() {
		if c.GetTenant() == string(tenant) {
			names = append(names, c.GetName())
		}
	}
	return names
}

func readCredential(m *rpc.Credential) (*rpc.Credential, error) {
	name, err := parseCredentialName(m.GetName())
	if err != nil {
		return nil, err
	}
	role := pki.Role(strings.ToLower(m.GetRole()))
	switch {
	case !(forAdmin | forReader | forTenant).has(role):
		return nil, refuse(connect.CodeInvalidArgument, "", "%.80q is not a role that a credential can have: use admin, read-only or tenant", m.GetRole())
	case role == pki.RoleTenant && m.GetTenant() == "":
		return nil, refuse(connect.CodeInvalidArgument, "", "the role tenant needs a tenant: name one")
	case role != pki.RoleTenant && m.GetTenant() != "":
		return nil, refuse(connect.CodeInvalidArgument, "", "the role %s reaches every tenant: name none, or use the role tenant", role)
	}
	return &rpc.Credential{Name: name, Role: string(role), Tenant: strings.ToLower(m.GetTenant())}, nil
}

func (s *service) CreateCredential(ctx context.Context, req *rpc.CreateCredentialRequest) (*rpc.CreateCredentialResponse, error) {
	want, err := readCredential(req.GetCredential())
	if err != nil {
		return nil, err
	}
	key, err := pki.ParsePublicKey(req.GetPublicKey())
	if err != nil {
		return nil, connect.NewError(connect.CodeInvalidArgument, err)
	}
	hash := pki.HashSecret(req.GetPublicKey())
	want.Key, want.Edition, want.Created, want.Creator = hash[:], rand.Text(), timestamppb.Now(), callOf(ctx).caller.Name
	var made *rpc.Credential
	if _, err := s.Store.Update(ctx, func(current *state.State) (edits []state.Edit, err error) {
		made, edits, err = addCredential(current, want)
		return edits, err
	}); err != nil {
		return nil, err
	}
	noteChanges(ctx, &rpc.Change{Action: "create", Kind: string(state.KindCredential), Name: made.GetName(), Fields: slices.DeleteFunc(
		[]*rpc.FieldChange{{Field: "role", New: made.GetRole()}, {Field: "tenant", New: made.GetTenant()}},
		func(f *rpc.FieldChange) bool { return f.GetNew() == "" })})
	cert, err := s.CA.Certify(pki.Identity{Role: pki.Role(made.GetRole()), Name: made.GetName(), Edition: made.GetEdition()}, key)
	if err != nil {
		return nil, err
	}
	return &rpc.CreateCredentialResponse{Credential: made, Certificate: cert.Raw, Ca: s.CA.Certificate().Raw, Servers: FullAddresses(s.Store.State(), s.Servers)}, nil
}

// addCredential returns the credential that is there, if the same request has made it.
func addCredential(current *state.State, want *rpc.Credential) (*rpc.Credential, []state.Edit, error) {
	switch old := credential(current, want.GetName()); {
	case old != nil && bytes.Equal(old.GetKey(), want.GetKey()) && old.GetRole() == want.GetRole() && old.GetTenant() == want.GetTenant():
		return old, nil, nil
	case old != nil:
		return nil, nil, alreadyExists(state.KindCredential, want.GetName())
	case current.CredentialCount() >= maxCredentials:
		return nil, nil, refuse(connect.CodeResourceExhausted, "", "the cluster has %d credentials, the most that it can: revoke one", maxCredentials)
	case want.GetTenant() != "":
		if _, err := findTenant(current, want.GetTenant()); err != nil {
			return nil, nil, err
		}
	}
	return want, []state.Edit{state.PutCredential(want)}, nil
}

func (s *service) ListCredentials(ctx context.Context, req *rpc.ListCredentialsRequest) (*rpc.ListCredentialsResponse, error) {
	current, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	if req.GetPath() != "" {
		c, err := findCredential(current, req.GetPath())
		return &rpc.ListCredentialsResponse{Credentials: []*rpc.Credential{c}}, err
	}
	all := []*rpc.Credential{credential(current, pki.AdminName)}
	for c := range current.Credentials() {
		if c.GetName() != pki.AdminName {
			all = append(all, c)
		}
	}
	all, next, err := shortPage(req, state.KindCredential, all)
	return &rpc.ListCredentialsResponse{Credentials: all, NextPageToken: next}, err
}

func (s *service) RevokeCredential(ctx context.Context, req *rpc.RevokeCredentialRequest) (*rpc.RevokeCredentialResponse, error) {
	nextAdmin := &rpc.Credential{Name: pki.AdminName, Role: string(pki.RoleAdmin), Edition: rand.Text(), Created: timestamppb.Now(), Creator: callOf(ctx).caller.Name}
	if _, err := s.Store.Update(ctx, func(current *state.State) ([]state.Edit, error) {
		c, err := findCredential(current, req.GetName())
		if c.GetName() == pki.AdminName {
			return []state.Edit{state.PutCredential(nextAdmin)}, nil
		}
		return []state.Edit{state.Delete(state.KindCredential, c.GetName())}, err
	}); err != nil {
		return nil, err
	}
	s.Revoked()
	return &rpc.RevokeCredentialResponse{}, nil
}

// Renew keeps the key, since that is how the cluster knows a host or a server.
func (s *service) Renew(ctx context.Context, _ *rpc.RenewRequest) (*rpc.RenewResponse, error) {
	cert, err := s.CA.Renew(callOf(ctx).certificate)
	if err != nil {
		return nil, err
	}
	return &rpc.RenewResponse{Certificate: cert.Raw, Ca: s.CA.Certificate().Raw}, nil
}
