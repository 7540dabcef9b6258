package setup

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"weft/internal/yamlfile"
)

// settings is a daemon's file, which the operator edits too.
type settings struct {
	path   string
	exists bool
	text   string
	values map[string][]string
}

// readSettings leaves judging the keys to the daemon.
func readSettings(path string) (*settings, error) {
	data, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	s := &settings{path: path, exists: err == nil, text: yamlfile.Decode(data), values: map[string][]string{}}
	var r yamlfile.Reader
	for i, doc := range r.Read(path, strings.NewReader(s.text)) {
		if i > 0 {
			doc.Faultf("the settings must be one document: remove the --- above")
		}
		doc.Document(s.fieldsOf(doc))
	}
	return s, r.Faults.Err()
}

func (s *settings) fieldsOf(doc yamlfile.Node) yamlfile.Fields {
	fields := yamlfile.Fields{}
	for _, e := range doc.Entries() {
		key := strings.ToLower(e.Name)
		fields[key] = func(n yamlfile.Node) {
			for _, item := range n.List() {
				text, _ := item.Text()
				s.values[key] = append(s.values[key], text)
			}
		}
	}
	return fields
}

// get joins a list as a flag would take it.
func (s *settings) get(key string) string { return strings.Join(s.values[key], ",") }

// set writes a key, if it has other values, and keeps the other keys and the comments.
func (s *settings) set(key string, values ...string) (changed bool, err error) {
	if slices.Equal(s.values[key], values) {
		return false, nil
	}
	text, err := withKey(s.text, key, values)
	if err != nil {
		return false, fmt.Errorf("%s: %w", s.path, err)
	}
	// In place, so that a link, an owner and a mode all last.
	file, err := os.OpenFile(s.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o644)
	if err != nil {
		return false, err
	}
	if !s.exists { // the server must read it, whatever the umask
		err = file.Chmod(0o644)
	}
	_, errWrite := file.WriteString(text)
	s.exists, s.text, s.values[key] = true, text, values
	return true, errors.Join(err, errWrite, file.Sync(), file.Close())
}

func withKey(text, key string, values []string) (string, error) {
	var doc yaml.Node
	if err := yaml.Unmarshal([]byte(text), &doc); err != nil {
		return "", err
	}
	if len(doc.Content) == 0 || doc.Content[0].Kind != yaml.MappingNode { // it has comments at most
		if text != "" && !strings.HasSuffix(text, "\n") {
			text += "\n"
		}
		if err := yaml.Unmarshal([]byte(text+"version: 1\n"), &doc); err != nil {
			return "", err
		}
	}

	value := textNode(values[0])
	if len(values) > 1 {
		value = &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
		for _, v := range values {
			value.Content = append(value.Content, textNode(v))
		}
	}
	root, found := doc.Content[0], false
	for pair := range slices.Chunk(root.Content, 2) {
		if strings.EqualFold(pair[0].Value, key) {
			value.LineComment = pair[1].LineComment
			pair[1], found = value, true
		}
	}
	if !found {
		root.Content = append(root.Content, textNode(key), value)
	}
	out, err := yaml.Marshal(&doc)
	return string(out), err
}

func textNode(text string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
	if yamlfile.NeedsQuotes(text) {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}
