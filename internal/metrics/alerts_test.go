package metrics

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

const (
	rules     = "../../dist/prometheus/alerts.yml"
	ruleTests = "testdata/alerts_test.yml"
)

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	for _, args := range [][]string{{"check", "rules", "--lint-fatal", rules}, {"test", "rules", ruleTests}} {
		if out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %q: %v\n%s", args, err, out)
		}
	}
}

func TestEachAlertIsTestedAndInTheManual(t *testing.T) {
	alerts := regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, rules), -1)
	if len(alerts) == 0 {
		t.Fatal("there are no alerts")
	}
	tests, manual := read(t, ruleTests), read(t, "../../docs/metrics.md")
	for _, alert := range alerts {
		if !strings.Contains(tests, `alertname="`+alert[1]+`"`) || !strings.Contains(manual, "`"+alert[1]+"`") {
			t.Errorf("%s lacks a test in which it fires, or a row in the manual", alert[1])
		}
	}
}
