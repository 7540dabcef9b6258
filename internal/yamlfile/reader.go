// Package yamlfile reads YAML that people write. It forgives how a file was
// saved, is strict about what the file says, and goes on after a fault, so
// that one run reports them all, each with its place.
//
// Values are taken from their text. YAML's own types would turn the name no
// into false, 010 into 8, and some MACs into numbers.
package yamlfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"go.yaml.in/yaml/v4"
	"go.yaml.in/yaml/v4/plugin/loaderlimits"
)

// A Reader collects the faults of the files that it reads, and of their nodes.
// The zero Reader is ready to use.
type Reader struct {
	Faults Faults
	// Progress may be nil.
	Progress Progress
	files    int
}

// A Progress is told now and then how many of a file's bytes have been parsed.
type Progress func(file string, done, total int)

// A source gives a file's text to the parser, and reports how far that is.
type source struct {
	text *strings.Reader
	file *file
}

func (s source) Read(b []byte) (int, error) {
	n, err := s.text.Read(b)
	if report, size := s.file.reader.Progress, int(s.text.Size()); report != nil {
		report(s.file.name, size-s.text.Len(), size)
	}
	return n, err
}

type file struct {
	reader *Reader
	name   string
	order  int
}

func (r *Reader) newFile(name string) *file {
	r.files++
	return &file{reader: r, name: name, order: r.files}
}

func (f *file) fault(line, column int, message string) {
	f.reader.Faults = append(f.reader.Faults, Fault{Place{f, line, column}, message})
}

func (f *file) unreadable(err error) {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // the place has the path
	}
	f.fault(0, 0, "cannot read the file: "+err.Error())
}

// ReadFile is Read for the file at path.
func (r *Reader) ReadFile(path string) []Node {
	in, err := os.Open(path)
	if err != nil {
		r.newFile(path).unreadable(err)
		return nil
	}
	defer in.Close()
	return r.Read(path, in)
}

// Read returns the documents of a file that are not empty, up to the first
// that is not YAML or is past a limit.
func (r *Reader) Read(name string, in io.Reader) []Node {
	f := r.newFile(name)
	data, err := io.ReadAll(io.LimitReader(in, maxSize+1))
	if err != nil {
		f.unreadable(err)
		return nil
	}
	if len(data) > maxSize {
		f.fault(0, 0, fmt.Sprintf("the file is larger than the limit of %d MiB: split it", maxSize>>20))
		return nil
	}
	text := Decode(data)
	if line, column, c := findControl(text); line > 0 {
		f.fault(line, column, fmt.Sprintf("%U is a control character: remove it, or save the file as UTF-8 text", c))
		return nil
	}
	return f.parse(text)
}

func (f *file) parse(text string) (docs []Node) {
	limits := loaderlimits.New(loaderlimits.DepthFunc(func(depth int, _ *yaml.DepthContext) error {
		if depth > maxDepth {
			return errTooDeep
		}
		return nil
	}))
	loader, err := yaml.NewLoader(source{strings.NewReader(text), f}, yaml.WithPlugin(limits))
	sizes := newMeasure(f)
	for err == nil {
		var doc yaml.Node
		if err = loader.Load(&doc); err != nil {
			break
		}
		for _, root := range doc.Content {
			if !sizes.withinLimits(root) {
				return docs
			}
			if n := f.node(root); !n.IsEmpty() {
				docs = append(docs, n)
			}
		}
	}
	if !errors.Is(err, io.EOF) {
		f.syntaxFault(text, err)
	}
	return docs
}

func (f *file) syntaxFault(text string, err error) {
	e, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		f.fault(0, 0, "not valid YAML: "+err.Error())
		return
	}
	message := "not valid YAML: " + e.Message
	line := lineOf(text, e.Mark.Line)
	switch {
	case e.Message == errTooDeep.Error(): // the parser keeps only the words
		message = errTooDeep.Error()
	case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
		message = "not valid YAML: the line is indented with a tab: use spaces"
	case strings.HasPrefix(line, "```"):
		message = "not valid YAML: the line is a Markdown fence: remove it"
	case e.ContextMsg != "" && e.ContextMark.Line != e.Mark.Line:
		message += fmt.Sprintf(" (%s that starts on line %d)", e.ContextMsg, e.ContextMark.Line)
	}
	f.fault(e.Mark.Line, e.Mark.Column, message)
}
