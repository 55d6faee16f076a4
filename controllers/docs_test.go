package controllers

import (
	"regexp"
	"strings"
	"testing"
)

func TestDocsCoverEveryReasonAndAlert(t *testing.T) {
	for _, c := range []struct{ page, pattern, source string }{
		{"reference/conditions.md", `[rR]eason\w+ += "(\w+)"`, readFile(t, "conditions.go") + readFile(t, "../internal/maintain/status.go")},
		{"recover/README.md", `alert: (\w+)`, readFile(t, "../config/prometheus/rules.yaml")},
	} {
		page := readFile(t, "../docs/"+c.page)
		for _, match := range regexp.MustCompile(c.pattern).FindAllStringSubmatch(c.source, -1) {
			if !strings.Contains(page, "`"+match[1]+"`") {
				t.Errorf("docs/%s lacks %s", c.page, match[1])
			}
		}
	}
}
