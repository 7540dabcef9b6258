package resolver

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"google.golang.org/protobuf/proto"

	"weft/internal/atomicfile"
	"weft/internal/model"
	"weft/internal/rpc"
)

// The cache is this line, and then a snapshot as the directory sends it.
const cacheHeader = "weft directory cache, version 1\n"

func saveCache(path string, view *model.View) error {
	snapshot := &rpc.FollowResponse{Snapshot: true, Fabric: rpc.FromFabric(view.Fabric)}
	for _, h := range view.Hosts {
		snapshot.Hosts = append(snapshot.Hosts, rpc.FromHost(h))
	}
	for _, n := range view.Networks {
		snapshot.Networks = append(snapshot.Networks, rpc.FromNetwork(n))
	}
	for _, n := range view.Bridged {
		snapshot.Bridged = append(snapshot.Bridged, rpc.FromNetwork(n))
	}
	for _, p := range view.Ports {
		snapshot.Ports = append(snapshot.Ports, rpc.FromPort(p))
	}
	for _, t := range view.Tenants {
		snapshot.Tenants = append(snapshot.Tenants, rpc.FromTenant(t))
	}
	for _, r := range view.Routers {
		snapshot.Routers = append(snapshot.Routers, rpc.FromRouter(r))
	}
	for _, g := range view.Groups {
		snapshot.SecurityGroups = append(snapshot.SecurityGroups, rpc.FromGroup(g))
	}
	for _, p := range view.Pools {
		snapshot.PublicPools = append(snapshot.PublicPools, rpc.FromPool(p))
	}
	data, err := proto.MarshalOptions{}.MarshalAppend([]byte(cacheHeader), snapshot)
	if err == nil {
		err = atomicfile.Write(path, data)
	}
	if err != nil {
		_ = os.Remove(path) // no cache is better than an old one
	}
	return err
}

func loadCache(path string) (*model.View, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	view, err := parseCache(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return view, nil
}

func parseCache(data []byte) (*model.View, error) {
	data, ok := bytes.CutPrefix(data, []byte(cacheHeader))
	if !ok {
		return nil, errors.New("it is damaged, or from a newer version of weft")
	}
	var snapshot rpc.FollowResponse
	if err := proto.Unmarshal(data, &snapshot); err != nil {
		return nil, err
	}
	var d draft
	if err := d.apply(&snapshot); err != nil {
		return nil, err
	}
	return d.finish(), nil
}
