package api

import (
	"cmp"
	"path"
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
	for _, name := range mask.GetPaths() {
		if !slices.Contains(settable, name) {
			return refuse(connect.CodeInvalidArgument, "", "%.80q is not a field that can be set: name some of %s", name, choices)
		}
		copyField(to, from, name)
	}
	return nil
}

// copyField follows the dots in a name into the messages.
func copyField(to, from protoreflect.Message, name string) {
	name, rest, nested := strings.Cut(name, ".")
	switch field := to.Descriptor().Fields().ByName(protoreflect.Name(name)); {
	case nested:
		copyField(to.Mutable(field).Message(), from.Get(field).Message(), rest)
	case from.Has(field):
		to.Set(field, from.Get(field))
	default:
		to.Clear(field)
	}
}

// The find functions return the object that a request names, or a refusal
// that names the first part of its path to be missing.

func findTenant(current *state.State, text string) (model.Tenant, error) {
	return find(current, state.KindTenant, text, model.ParseTenantName, current.Tenant)
}

func findNetwork(current *state.State, text string) (model.Network, error) {
	return find(current, state.KindNetwork, text, model.ParseNetworkName, current.Network)
}

func findPort(current *state.State, text string) (model.Port, error) {
	return find(current, state.KindPort, text, model.ParsePortName, current.Port)
}

func findRouter(current *state.State, text string) (model.Router, error) {
	return find(current, state.KindRouter, text, model.ParseRouterName, current.Router)
}

func findGroup(current *state.State, text string) (model.SecurityGroup, error) {
	return find(current, state.KindGroup, text, model.ParseGroupName, current.Group)
}

func findPool(current *state.State, text string) (model.PublicPool, error) {
	return find(current, state.KindPool, text, model.ParsePoolName, current.Pool)
}

func find[Name ~string, Object any](current *state.State, kind state.Kind, text string,
	parse func(string) (Name, error), get func(Name) (Object, bool),
) (Object, error) {
	name, err := parseName(text, parse)
	object, ok := get(name)
	if err != nil || ok {
		return object, err
	}
	switch strings.Count(text, "/") + 1 {
	case networkDepth:
		_, err = findTenant(current, path.Dir(text))
	case portDepth:
		_, err = findNetwork(current, path.Dir(text))
	}
	return object, cmp.Or(err, notFound(kind, name))
}

func notFound[Name ~string](kind state.Kind, name Name) error {
	return refuse(connect.CodeNotFound, "", "%s %q does not exist: 'weft get %ss' lists those that do", kind, name, kind)
}

func alreadyExists[Name ~string](kind state.Kind, name Name) error {
	return refuse(connect.CodeAlreadyExists, "", "%s %q exists already: choose another name", kind, name)
}
