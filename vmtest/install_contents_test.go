package vmtest

import (
	"debug/elf"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"weft/vmtest/internal/rig"
)

// inClone runs a script at the top of the source tree, with further variables.
func inClone(t *testing.T, script string, env ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "bash", "-euc", script)
	// The make that runs the tests must not pass its own variables on.
	cmd.Dir, cmd.Env = "..", slices.Concat(os.Environ(), []string{"MAKEFLAGS=", "ARCH=amd64"}, env)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

func filesIn(t *testing.T, root string) map[string]fs.FileMode {
	t.Helper()
	files := map[string]fs.FileMode{}
	rig.Check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			files[strings.TrimPrefix(path, root)] = info.Mode()
		}
		return err
	}))
	return files
}

// checkContents compares the deb and the rpm in the folder out with what "make install" installs.
func checkContents(t *testing.T, out, version, arch string) {
	dir := t.TempDir()
	env := []string{"OUT=" + out, "VERSION=v" + version, "ARCH=" + arch, "DIR=" + dir}
	inClone(t, `make install DESTDIR="$DIR/make"
		dpkg-deb -x "$OUT"/*.deb "$DIR/deb"
		rpm2cpio "$OUT"/*.rpm | cpio --quiet -id --no-absolute-filenames -D "$DIR/rpm"`, env...)

	installed := filesIn(t, dir+"/make")
	const zsh, rpmZsh = "/usr/share/zsh/vendor-completions/_weft", "/usr/share/zsh/site-functions/_weft"
	for file, mode := range map[string]fs.FileMode{
		"/usr/bin/weft":                               0o755,
		"/etc/libvirt/hooks/qemu.d/weft":              0o755,
		"/etc/xen/scripts/vif-weft":                   0o755,
		"/etc/ufw/applications.d/weft":                0o644,
		"/usr/lib/firewalld/services/weft-agent.xml":  0o644,
		"/usr/lib/firewalld/services/weft-server.xml": 0o644,
		"/usr/lib/systemd/system/weft-agent.service":  0o644,
		"/usr/lib/systemd/system/weft-server.service": 0o644,
		"/usr/lib/systemd/system/weft-switch.service": 0o644,
		"/usr/share/bash-completion/completions/weft": 0o644,
		"/usr/share/man/man1/weft.1.gz":               0o644,
		"/usr/share/man/man1/weft-host-delete.1.gz":   0o644,
		"/usr/share/weft/prometheus/alerts.yml":       0o644,
		zsh:                                           0o644,
	} {
		if installed[file] != mode {
			t.Errorf("%s has mode %v, want %v", file, installed[file], mode)
		}
	}
	if diff := cmp.Diff(installed, filesIn(t, dir+"/deb")); diff != "" {
		t.Errorf("-make install +deb:\n%s", diff)
	}
	installed[rpmZsh] = installed[zsh]
	delete(installed, zsh)
	if diff := cmp.Diff(installed, filesIn(t, dir+"/rpm")); diff != "" {
		t.Errorf("-make install +rpm:\n%s", diff)
	}

	want := map[string]struct {
		rpm     string
		machine elf.Machine
	}{"amd64": {"x86_64", elf.EM_X86_64}, "arm64": {"aarch64", elf.EM_AARCH64}}[arch]
	for _, kind := range []string{"make", "deb", "rpm"} {
		program, err := elf.Open(filepath.Join(dir, kind, "usr/bin/weft"))
		rig.Check(t, err)
		if dynamic := program.Section(".interp") != nil; program.Machine != want.machine || dynamic {
			t.Errorf("the program from %s is for %v (dynamic: %v), want a static one for %v", kind, program.Machine, dynamic, want.machine)
		}
		program.Close()
	}
	mentions(t, inClone(t, `dpkg-deb -W --showformat 'deb ${Version} ${Architecture}\n' "$OUT"/*.deb
		rpm --dbpath "$DIR/db" -qp --queryformat 'rpm %{VERSION} %{ARCH}\n' "$OUT"/*.rpm`, env...),
		"deb "+version+" "+arch, "rpm "+version+" "+want.rpm)

	inClone(t, `make uninstall DESTDIR="$DIR/make"`, env...)
	if left := filesIn(t, dir+"/make"); len(left) > 0 {
		t.Errorf("make uninstall left %v", left)
	}
}

func mentions(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func TestPackageVersionsSortAsHistory(t *testing.T) {
	history := []string{"3c249cd", "v0.1.0-rc1", "v0.1.0-rc1-2-gfffffff", "v0.1.0", "v0.1.0-9-gfffffff", "v0.1.0-9-gfffffff-dirty", "v0.1.0-10-g0000000", "v0.1.1"}
	for i := range history[1:] {
		inClone(t, `old=$(dist/version "$OLD") new=$(dist/version "$NEW")
			echo "$old must sort before $new"
			dpkg --validate-version "$old"
			dpkg --compare-versions "$old" lt "$new"
			[ "$(rpm --eval "%{lua:print(rpm.vercmp('$old', '$new'))}")" = -1 ]`, "OLD="+history[i], "NEW="+history[i+1])
	}
}
