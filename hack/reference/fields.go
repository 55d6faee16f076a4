package main

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/config/crd"
)

const fieldsIntroduction = "# The LRCPool\n\n" +
	"An `LRCPool` (`lrcpool.io/v1alpha1`, short name `lrc`) describes one pool. This page lists its fields, as `kubectl explain` does.\n" +
	"[The three-site pool](../../config/samples/three-sites.yaml) is a whole example.\n\n" +
	"A pool's name has at most 55 lower-case letters, digits and hyphens, and starts with a letter.\n" +
	"Durations are written like `90s`, `15m` or `168h`; there is no unit of days.\n"

// schema is the part of OpenAPI that the page shows.
type schema struct {
	Type, Description string
	Default           any
	Enum              []any
	Minimum, Maximum  *int
	MaxItems          *int
	MaxProperties     *int
	MaxLength         *int
	Required          []string
	Properties        map[string]schema
	Items             *schema
	Validations       []struct{ Message string } `json:"x-kubernetes-validations"`
}

// section is an object whose fields get a table.
type section struct {
	path string
	schema
}

// sections lists each kind of object once, under the first path that has it.
type sections []section

func fieldsPage() (string, error) {
	var definition struct {
		Spec struct {
			Versions []struct {
				Schema struct{ OpenAPIV3Schema schema }
			}
		}
	}
	if err := yaml.Unmarshal(crd.LRCPool, &definition); err != nil {
		return "", err
	}
	var page strings.Builder
	page.WriteString(fieldsIntroduction)
	for _, top := range []string{"spec", "status"} {
		all := sections{{top, definition.Spec.Versions[0].Schema.OpenAPIV3Schema.Properties[top]}}
		for i := 0; i < len(all); i++ { // The list grows as the tables are written.
			object := all[i]
			fmt.Fprintf(&page, "\n## %s\n\n| Field | Type | Meaning | Limits |\n|---|---|---|---|\n", object.path)
			for _, name := range slices.Sorted(maps.Keys(object.Properties)) {
				field := object.Properties[name]
				kind := all.typeOf(object.path+"."+name, field)
				if slices.Contains(object.Required, name) && top == "spec" {
					kind += ", required"
				}
				fmt.Fprintf(&page, "| `%s` | %s | %s | %s |\n", name, kind, cell(field.meaning()), cell(field.limits()))
			}
		}
	}
	return page.String(), nil
}

// typeOf names a field's type. For an object that is a link to its section, which it adds if need be.
func (all *sections) typeOf(path string, field schema) string {
	switch {
	case field.Items != nil:
		return "list of " + all.typeOf(path, *field.Items)
	case field.Type == "":
		return "quantity"
	case strings.HasSuffix(path, ".tolerations"), path == "status.conditions":
		return "Kubernetes' own type"
	case field.Properties == nil && field.Type == "object":
		return "map"
	case field.Properties == nil:
		return field.Type
	}
	known := slices.IndexFunc(*all, func(s section) bool { return reflect.DeepEqual(s.Properties, field.Properties) })
	if known < 0 {
		*all = append(*all, section{path, field})
	} else {
		path = (*all)[known].path
	}
	return fmt.Sprintf("[object](#%s)", strings.ToLower(strings.ReplaceAll(path, ".", "")))
}

func (s schema) meaning() string {
	if _, isObject := s.Default.(map[string]any); isObject || s.Default == nil {
		return s.Description
	}
	return fmt.Sprintf("%s The default is %v.", s.Description, s.Default)
}

func (s schema) limits() string {
	var limits []string
	for _, bound := range []struct {
		format string
		value  *int
	}{
		{"at least %d", s.Minimum}, {"at most %d", s.Maximum},
		{"up to %d items", s.MaxItems}, {"up to %d entries", s.MaxProperties}, {"up to %d characters", s.MaxLength},
	} {
		if bound.value != nil {
			limits = append(limits, fmt.Sprintf(bound.format, *bound.value))
		}
	}
	for _, value := range s.Enum {
		limits = append(limits, fmt.Sprintf("`%v`", value))
	}
	for _, rule := range s.Validations {
		if rule.Message != "" {
			limits = append(limits, rule.Message)
		}
	}
	return strings.Join(limits, ", ")
}

// cell keeps text on one line of a table, and keeps Markdown from reading marks in it.
var cell = strings.NewReplacer("\n", " ", "|", `\|`, "<", "&lt;", "*", `\*`).Replace
