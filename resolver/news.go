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
	if !outdates(b, port, r.state.View) {
		return false
	}
	news := News{}
	maps.Copy(news, r.state.News)
	news[port] = b
	r.merge(r.directory, news)
	r.announce()
	return true
}

// Forget drops a binding that the server has refused.
func (r *Resolver) Forget(port model.PortName, b model.Binding) {
	r.publish(func() {
		if r.state.News[port] == b {
			news := maps.Clone(r.state.News)
			delete(news, port)
			r.merge(r.directory, news)
		}
	})
}

// outdates reports whether b is newer than what a view has for the port, and names a host that is in it.
func outdates(b model.Binding, port model.PortName, view *model.View) bool {
	if view == nil {
		return false
	}
	p, ok := view.Ports[port]
	return ok && b.Newer(p.Binding) && view.Hosts[b.Host].ID == b.HostID && b.Bound() == (b.Host != "")
}

// merge makes the state's view of the directory's and of what is still news. The caller holds mu.
func (r *Resolver) merge(directory *model.View, news News) {
	if directory == r.directory && maps.Equal(news, r.state.News) {
		return
	}
	news = maps.Clone(news)
	maps.DeleteFunc(news, func(port model.PortName, b model.Binding) bool { return !outdates(b, port, directory) })
	r.directory, r.state.View, r.state.News = directory, directory, news
	if len(news) == 0 {
		return
	}
	view := *directory
	view.Ports = maps.Clone(view.Ports)
	for name, b := range news {
		p := view.Ports[name]
		p.Binding = b
		view.Ports[name] = p
	}
	r.state.View = &view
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
	state, _ := r.State()
	if maps.Equal(state.News, r.saved) {
		return nil
	}
	file := newsFile{Version: newsVersion, Bindings: map[model.PortName]savedBinding{}}
	for port, b := range state.News {
		file.Bindings[port] = savedBinding(b)
	}
	data, err := json.Marshal(file)
	if err == nil {
		err = atomicfile.Write(r.cache+newsSuffix, append(data, '\n'))
	}
	if err == nil {
		r.saved = state.News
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
