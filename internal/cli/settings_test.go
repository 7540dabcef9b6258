package cli

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// settingsOf returns what a small daemon makes of its three sources.
func settingsOf(t *testing.T, args string, env map[string]string, file string) (string, error) {
	t.Chdir(t.TempDir())
	old := settingsDir
	settingsDir = "."
	t.Cleanup(func() { settingsDir = old })
	files := map[string]string{"token": "\xff\xfef\x00i\x00l\x00e\x00\r\x00\n\x00", "empty": "\n"}
	if file != "" {
		files["agent.yaml"] = file
	}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(settingsDir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for name, value := range env {
		t.Setenv(name, value)
	}

	cmd := &cobra.Command{}
	dir := cmd.Flags().String("data-dir", "default", "")
	peers := cmd.Flags().StringSlice("peers", nil, "")
	token, logger := tokenFlags(cmd, ""), daemonLogger(cmd)
	if err := cmd.ParseFlags(strings.Fields(args)); err != nil {
		t.Fatal(err)
	}
	if err := applySettings(cmd, "agent"); err != nil {
		return "", err
	}
	log, err := logger()
	if err != nil {
		return "", err
	}
	join, err := token()
	return fmt.Sprintf("%s %v join=%s debug=%t", *dir, *peers, join, log.Enabled(t.Context(), slog.LevelDebug)), err
}

func TestSettings(t *testing.T) {
	type env = map[string]string
	tests := []struct {
		name, args string
		env        env
		file, want string
	}{
		{name: "defaults", want: "default [] join= debug=false"},
		{name: "file", file: "\ufeffVersion: 1\r\nData-Dir: 010\r\npeers: [a, b]\r\nlog-level: DEBUG\r\njoin:\r\n", want: "010 [a b] join= debug=true"},
		{name: "list of one", file: "peers: a", want: "default [a] join= debug=false"},
		{name: "variable before file", env: env{"WEFT_AGENT_DATA_DIR": "env", "WEFT_AGENT_PEERS": "c,d"}, file: "data-dir: file\npeers: a", want: "env [c d] join= debug=false"},
		{name: "flag before variable", args: "--data-dir flag", env: env{"WEFT_AGENT_DATA_DIR": "env"}, want: "flag [] join= debug=false"},
		{name: "token file in UTF-16", args: "--token-file token", want: "default [] join=file debug=false"},
		{name: "token before a later token file", args: "--join flag", file: "token-file: gone", want: "default [] join=flag debug=false"},
		{name: "token file before a later token", env: env{"WEFT_AGENT_TOKEN_FILE": "token"}, file: "join: old", want: "default [] join=file debug=false"},
		{name: "token twice", args: "--join flag --token-file token", want: "both --join and --token-file are set: use one of them"},
		{name: "empty token file", args: "--token-file empty", want: "empty holds no token: put the output of 'weft token create' there"},
		{name: "newer version", file: "version: 2\nnew: 1", want: `agent.yaml:1:10: version "2" is newer than this weft, which reads version 1: upgrade weft`},
		{name: "two documents", file: "peers: a\n---\npeers: b", want: "agent.yaml:3:1: the settings must be one document: remove the --- above"},
		{
			name: "every fault", env: env{"WEFT_AGENT_LOG_LEVEL": "loud"}, file: "data_dir: x\ndata-dir: [a, b]",
			want: `WEFT_AGENT_LOG_LEVEL: invalid argument "loud" for "--log-level" flag: use debug, info, warn or error
agent.yaml:1:1: unknown key "data_dir": did you mean "data-dir"?
agent.yaml:2:11: expected one value, found a list`,
		},
	}
	for _, tt := range tests {
		t.Run(tt.name, func(t *testing.T) {
			got, err := settingsOf(t, tt.args, tt.env, tt.file)
			if err != nil {
				got = err.Error()
			}
			if got != tt.want {
				t.Errorf("got  %s\nwant %s", got, tt.want)
			}
		})
	}
}
