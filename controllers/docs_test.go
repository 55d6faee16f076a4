package controllers

import (
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
)

func TestDocsCoverEveryFieldReasonAndAlert(t *testing.T) {
	reference := readFile(t, "../docs/crd.md")
	mentions := func(word string) {
		if !regexp.MustCompile("[`.]" + word + "(`|\\.|\\[)").MatchString(reference) {
			t.Errorf("docs/crd.md lacks %s", word)
		}
	}
	api := reflect.TypeFor[v1alpha1.LRCPool]().PkgPath()
	var walk func(reflect.Type)
	walk = func(typ reflect.Type) {
		if typ.Kind() == reflect.Pointer || typ.Kind() == reflect.Slice {
			walk(typ.Elem())
		} else if typ.Kind() == reflect.Struct && typ.PkgPath() == api {
			for field := range typ.Fields() {
				if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
					mentions(name)
				}
				walk(field.Type)
			}
		}
	}
	walk(reflect.TypeFor[v1alpha1.LRCPoolSpec]())
	walk(reflect.TypeFor[v1alpha1.LRCPoolStatus]())
	for _, reason := range regexp.MustCompile(`[rR]eason\w+ += "(\w+)"`).FindAllStringSubmatch(readFile(t, "conditions.go")+readFile(t, "../internal/maintain/status.go"), -1) {
		mentions(reason[1])
	}
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readFile(t, "../config/prometheus/rules.yaml"), -1) {
		if !strings.Contains(readFile(t, "../docs/runbook.md"), alert[1]) {
			t.Errorf("docs/runbook.md lacks %s", alert[1])
		}
	}
}
