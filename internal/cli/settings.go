package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"weft/internal/paths"
	"weft/internal/yamlfile"
)

// settingsDir is a variable for the tests' sake.
var settingsDir = paths.Settings

// alternative annotates a flag with another that gives the same setting.
const alternative = "weft-alternative"

// applySettings fills each flag of a daemon that was not given from
// WEFT_<DAEMON>_<FLAG>, or else from /etc/weft/<daemon>.yaml.
func applySettings(cmd *cobra.Command, daemon string) error {
	flags := cmd.Flags()
	var errs []error
	open := openFlags(flags)
	flags.VisitAll(func(f *pflag.Flag) {
		variable := strings.ToUpper("WEFT_" + daemon + "_" + strings.ReplaceAll(f.Name, "-", "_"))
		if value := strings.TrimSpace(os.Getenv(variable)); value != "" && open[f] {
			if err := flags.Set(f.Name, value); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", variable, err))
			}
		}
	})
	return errors.Join(append(errs, readSettings(flags, filepath.Join(settingsDir, daemon+".yaml")))...)
}

// openFlags returns the flags that no source has set so far.
func openFlags(flags *pflag.FlagSet) map[*pflag.Flag]bool {
	open := map[*pflag.Flag]bool{}
	flags.VisitAll(func(f *pflag.Flag) {
		other := f.Annotations[alternative]
		open[f] = f.Name != "help" && !f.Changed && (other == nil || !flags.Changed(other[0]))
	})
	return open
}

func readSettings(flags *pflag.FlagSet, path string) error {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	fields := yamlfile.Fields{}
	for f, open := range openFlags(flags) {
		fields[f.Name] = func(n yamlfile.Node) {
			if open {
				setFromFile(flags, f, n)
			}
		}
	}
	delete(fields, "help")

	var r yamlfile.Reader
	for i, doc := range r.ReadFile(path) {
		if i > 0 {
			doc.Faultf("the settings must be one document: remove the --- above")
		}
		doc.Document(fields)
	}
	return r.Faults.Err()
}

func setFromFile(flags *pflag.FlagSet, f *pflag.Flag, n yamlfile.Node) {
	values := []yamlfile.Node{n}
	if _, many := f.Value.(pflag.SliceValue); many {
		values = n.List()
	}
	for _, value := range values {
		if text, ok := value.Text(); ok && text != "" {
			if err := flags.Set(f.Name, text); err != nil {
				value.Faultf("%v", err)
			}
		}
	}
}

// tokenFlags gives cmd --join TOKEN and --token-file, which keeps the token
// out of the process list. The function returns the token, or "" if neither is given.
func tokenFlags(cmd *cobra.Command, usage string) func() (string, error) {
	const name = "join"
	flags := cmd.Flags()
	token := flags.String(name, "", usage)
	path := flags.String("token-file", "", "read the token of --"+name+" from this `file`")
	flags.Lookup(name).Annotations = map[string][]string{alternative: {"token-file"}}
	flags.Lookup("token-file").Annotations = map[string][]string{alternative: {name}}
	return func() (string, error) {
		switch {
		case *path == "":
			return strings.TrimSpace(*token), nil
		case *token != "":
			return "", usageError{fmt.Errorf("both --%s and --token-file are set: use one of them", name)}
		}
		return readToken(*path)
	}
}

// unlessGone lets a daemon that has joined start even if its token's file is gone.
func unlessGone(token func() (string, error), log *slog.Logger) (string, error) {
	text, err := token()
	if errors.Is(err, fs.ErrNotExist) {
		log.Warn("going on without a token", "err", err)
		return "", nil
	}
	return text, err
}

func readToken(path string) (string, error) {
	const maxTokenFile = 64 << 10
	file, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxTokenFile+1))
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	token := strings.TrimSpace(yamlfile.Decode(data))
	if token == "" || len(data) > maxTokenFile {
		return "", fmt.Errorf("%s holds no token: put the output of 'weft token create' there", path)
	}
	return token, nil
}

// daemonLogger gives cmd --log-level. The function returns a logger that writes text to stderr.
func daemonLogger(cmd *cobra.Command) func() (*slog.Logger, error) {
	var level logLevel
	cmd.Flags().Var(&level, "log-level", "the least that is logged: debug, info, warn or error")
	return func() (*slog.Logger, error) {
		return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.Level(level)})), nil
	}
}

// A logLevel is the value of --log-level.
type logLevel slog.Level

func (l *logLevel) String() string { return strings.ToLower(slog.Level(*l).String()) }
func (l *logLevel) Type() string   { return "level" }

func (l *logLevel) Set(s string) error {
	if strings.EqualFold(s, "warning") {
		s = "warn"
	}
	if (*slog.Level)(l).UnmarshalText([]byte(s)) != nil {
		return errors.New("use debug, info, warn or error")
	}
	return nil
}
