package api

import (
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"weft/internal/model"
	"weft/repo/internal/state"
)

func parseName[Name ~string](text string, parse func(string) (Name, error)) (Name, error) {
	name, err := parse(text)
	if err != nil {
		return "", refuse(connect.CodeInvalidArgument, "", "%v", err)
	}
	return name, nil
}

// positive reads a duration that must be above zero, if it is given.
func positive(field string, d *durationpb.Duration, absent time.Duration) (time.Duration, error) {
	switch {
	case d == nil:
		return absent, nil
	case d.AsDuration() <= 0:
		return 0, refuse(connect.CodeInvalidArgument, "", "%s %s leaves no time: give one such as %s", field, d.AsDuration(), absent)
	}
	return d.AsDuration(), nil
}

// setFields copies the fields that a mask names.
func setFields[M proto.Message](dst, src M, mask *fieldmaskpb.FieldMask, settable ...string) error {
	to, from := dst.ProtoReflect(), src.ProtoReflect()
	choices := strings.Join(settable, ", ")
	if len(mask.GetPaths()) == 0 {
		return refuse(connect.CodeInvalidArgument, "", "fields is empty: name some of %s", choices)
	}
	for _, path := range mask.GetPaths() {
		if !slices.Contains(settable, path) {
			return refuse(connect.CodeInvalidArgument, "", "%.80q is not a field that can be set: name some of %s", path, choices)
		}
		field := to.Descriptor().Fields().ByName(protoreflect.Name(path))
		if to.Clear(field); from.Has(field) {
			to.Set(field, from.Get(field))
		}
	}
	return nil
}

// The find functions return the object that a request names, or a refusal
// that names the first part of its path to be missing.

func findTenant(current *state.State, text string) (model.TenantName, error) {
	name, err := parseName(text, model.ParseTenantName)
	if err == nil && !current.HasTenant(name) {
		err = notFound(state.KindTenant, name)
	}
	return name, err
}

func findNetwork(current *state.State, text string) (model.Network, error) {
	name, err := parseName(text, model.ParseNetworkName)
	if err == nil {
		_, err = findTenant(current, string(name.Tenant()))
	}
	n, ok := current.Network(name)
	if err == nil && !ok {
		err = notFound(state.KindNetwork, name)
	}
	return n, err
}

func findPort(current *state.State, text string) (model.Port, error) {
	name, err := parseName(text, model.ParsePortName)
	if err == nil {
		_, err = findNetwork(current, string(name.Network()))
	}
	p, ok := current.Port(name)
	if err == nil && !ok {
		err = notFound(state.KindPort, name)
	}
	return p, err
}

func notFound[Name ~string](kind state.Kind, name Name) error {
	return refuse(connect.CodeNotFound, "", "%s %q does not exist: 'weft get %ss' lists those that do", kind, name, kind)
}

func alreadyExists[Name ~string](kind state.Kind, name Name) error {
	return refuse(connect.CodeAlreadyExists, "", "%s %q exists already: choose another name", kind, name)
}
