package resolver

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"

	"weft/internal/atomicfile"
	"weft/internal/model"
)

// News are the bindings that a host has made, or heard of from other hosts,
// and that are newer than the directory's. They never change once shared.
type News map[model.PortName]model.Binding

// Learn takes in a binding that did not come from the directory, and reports
// whether it was news. It is quick, and leaves the disk to [Resolver.SaveNews].
func (r *Resolver) Learn(port model.PortName, b model.Binding) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.table.learn(port, b) {
		return false
	}
	r.announce()
	return true
}

// Forget drops a binding that the server has refused.
func (r *Resolver) Forget(port model.PortName, b model.Binding) {
	r.publish(func() {
		if news, ok := r.table.news[port]; ok && news == b {
			r.table.dropNews(port)
		}
	})
}

func (t *table) learn(port model.PortName, b model.Binding) bool {
	e := t.ports[port]
	if e == nil || !b.Newer(t.withNews(e).Binding) || !t.plausible(b) {
		return false
	}
	t.setNews(port, b)
	t.refresh(e)
	e.hearsay = false
	return true
}

// plausible reports whether a binding is free, or names a host that is in the view.
func (t *table) plausible(b model.Binding) bool {
	return t.view.Hosts[b.Host].ID == b.HostID && b.Bound() == (b.Host != "")
}

func (t *table) editNews() News {
	news := News{}
	maps.Copy(news, t.news)
	t.news, t.newPorts = news, true
	t.edits++
	return news
}

func (t *table) setNews(port model.PortName, b model.Binding) { t.editNews()[port] = b }

func (t *table) dropNews(port model.PortName) { delete(t.editNews(), port) }

// sift drops what is news no longer.
func (t *table) sift() {
	stale := func(port model.PortName, b model.Binding) bool {
		e := t.ports[port]
		return e == nil || !b.Newer(e.Binding) || !t.plausible(b)
	}
	for port, b := range t.news {
		if stale(port, b) {
			maps.DeleteFunc(t.editNews(), stale)
			return
		}
	}
}

// The news lie beside the cache.
const (
	newsSuffix  = ".news"
	newsVersion = 1
)

type newsFile struct {
	Version  int                             `json:"version"`
	Bindings map[model.PortName]savedBinding `json:"bindings"`
}

type savedBinding struct {
	Host       model.HostName `json:"host"`
	HostID     model.HostID   `json:"host_id"`
	Epoch      uint32         `json:"epoch"`
	Generation uint64         `json:"generation"`
	IdleSince  int64          `json:"idle_since,omitempty"`
}

// SaveNews returns when the news are on disk, so that a restart keeps them.
func (r *Resolver) SaveNews() error {
	r.saving.Lock()
	defer r.saving.Unlock()
	r.mu.Lock()
	news := r.table.news
	r.mu.Unlock()
	if r.cache == "" || maps.Equal(news, r.saved) {
		return nil
	}
	r.flush() // they are nothing without their ports
	file := newsFile{Version: newsVersion, Bindings: map[model.PortName]savedBinding{}}
	for port, b := range news {
		file.Bindings[port] = savedBinding(b)
	}
	data, err := json.Marshal(file)
	if err == nil {
		err = atomicfile.Write(r.cache+newsSuffix, append(data, '\n'))
	}
	if err == nil {
		r.saved = news
	}
	return err
}

func loadNews(path string) (News, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	news, err := parseNews(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return news, nil
}

func parseNews(data []byte) (News, error) {
	var file newsFile
	if json.Unmarshal(data, &file) != nil || file.Version != newsVersion {
		return nil, errors.New("it is damaged, or from a newer version of weft")
	}
	news := News{}
	for port, b := range file.Bindings {
		news[port] = model.Binding(b)
	}
	return news, nil
}
