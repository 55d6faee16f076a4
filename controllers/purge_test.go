package controllers

import (
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

func TestAPurgeTimeThatCannotBeKeptIsWarnedOf(t *testing.T) {
	for spec, needed := range map[string]string{
		"{}":                                 "",
		"collect: {purgeWithin: 624h}":       "",
		"collect: {purgeWithin: 623h}":       "624h",
		"scrub: {gracePeriod: 96h}":          "768h",
		"collect: {schedule: '0 3 * * 0'}":   "1392h",
		"collect: {schedule: '@monthly'}":    "6000h",
		"collect: {schedule: '@daily'}":      "",
		"collect: {schedule: often}":         "",
		"collect: {schedule: '0 * * * 1-2'}": "1016h",
	} {
		p := &v1alpha1.LRCPool{Status: v1alpha1.LRCPoolStatus{Format: 3}}
		must(t, yaml.UnmarshalStrict([]byte(spec), &p.Spec))
		if got := strings.Join(maintain.PurgeWarnings(p), ""); (got == "") != (needed == "") || got != "" && !strings.Contains(got, "raise it to "+needed) {
			t.Errorf("%s gives %q, want a warning that asks for %q", spec, got, needed)
		}
		if p.Status.Format = 2; maintain.PurgeWarnings(p) != nil {
			t.Errorf("%s is warned of in a pool that gets no collections", spec)
		}
	}
}

func TestJobsThatPackRequestMoreMemory(t *testing.T) {
	for kind, want := range map[v1alpha1.TaskKind]string{v1alpha1.TaskEncode: "256Mi", v1alpha1.TaskCollect: "256Mi", v1alpha1.TaskRepair: "128Mi"} {
		resources := jobSpec(&v1alpha1.LRCPool{}, Image{}, maintain.TaskID{Kind: kind}).Template.Spec.Containers[0].Resources
		if got := resources.Requests.Memory().String(); got != want || resources.Limits.Memory().String() != "1Gi" {
			t.Errorf("%s has %v, want a request of %s", kind, resources, want)
		}
	}
}
