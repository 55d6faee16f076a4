package manifest

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/config/crd"
)

// schema is the part of OpenAPI that the CRD uses. The API server's own
// validator would link much of the server into every command, and its errors
// name neither the value nor the way out.
type schema struct {
	Type        string             `json:"type"`
	Description string             `json:"description"`
	Properties  map[string]*schema `json:"properties"`
	Values      *schema            `json:"additionalProperties"`
	Items       *schema            `json:"items"`
	Required    []string           `json:"required"`
	Enum        []string           `json:"enum"`
	Pattern     string             `json:"pattern"`
	Minimum     *int64             `json:"minimum"`
	Maximum     *int64             `json:"maximum"`
	MinItems    int                `json:"minItems"`
	MaxItems    int                `json:"maxItems"`
	MaxEntries  int                `json:"maxProperties"`
	MaxLength   int                `json:"maxLength"`
	MinLength   int                `json:"minLength"`
	Nullable    bool               `json:"nullable"`
	IntOrString bool               `json:"x-kubernetes-int-or-string"`
	ListMapKeys []string           `json:"x-kubernetes-list-map-keys"`
	// Rules are CEL, and are repeated in Go by validate.
	Rules []struct {
		Rule string `json:"rule"`
	} `json:"x-kubernetes-validations"`
}

var poolSchema = sync.OnceValues(func() (*schema, error) {
	var definition struct {
		Spec struct {
			Versions []struct {
				Schema struct {
					Root *schema `json:"openAPIV3Schema"`
				} `json:"schema"`
			} `json:"versions"`
		} `json:"spec"`
	}
	if err := yaml.Unmarshal(crd.LRCPool, &definition); err != nil {
		return nil, fmt.Errorf("reading the built-in CRD: %w", err)
	}
	return definition.Spec.Versions[0].Schema.Root, nil
})

// checkSchema checks an LRCPool as the API server would. Like the server, it
// takes a null field as absent, unless it is nullable.
func checkSchema(object map[string]any) error {
	root, err := poolSchema()
	if err != nil {
		return err
	}
	checker := schemaChecker{patterns: map[string]*regexp.Regexp{}}
	checker.checkObject(root, "", object)
	return checker.err()
}

type schemaChecker struct {
	problems

	patterns map[string]*regexp.Regexp
}

func (c *schemaChecker) check(s *schema, path string, value any) {
	if s.IntOrString {
		c.checkQuantity(s, path, value)
		return
	}
	if number, ok := value.(float64); ok && number == math.Trunc(number) && math.Abs(number) < 1<<53 {
		value = int64(number)
	}
	if found := typeOf(value); found != s.Type {
		hint := ""
		if s.Type == "string" && (found == "integer" || found == "number" || found == "boolean") {
			hint = "; put it in quotes"
		} else if s.Type == "integer" && found == "string" {
			hint = "; write a whole number, without quotes"
		}
		c.addf(path, "must be of type %s, not %s%s", s.Type, found, hint)
		return
	}
	switch value := value.(type) {
	case map[string]any:
		c.checkObject(s, path+".", value)
	case []any:
		c.checkList(s, path, value)
	case string:
		c.checkString(s, path, value)
	case int64:
		if s.Minimum != nil && value < *s.Minimum {
			c.addf(path, "%d is below the minimum of %d", value, *s.Minimum)
		}
		if s.Maximum != nil && value > *s.Maximum {
			c.addf(path, "%d is above the maximum of %d", value, *s.Maximum)
		}
	}
}

func typeOf(value any) string {
	switch value.(type) {
	case map[string]any:
		return "object"
	case []any:
		return "array"
	case string:
		return "string"
	case int64:
		return "integer"
	case float64:
		return "number"
	case bool:
		return "boolean"
	}
	return "null"
}

func (c *schemaChecker) checkObject(s *schema, prefix string, object map[string]any) {
	if s.Properties == nil && s.Values == nil {
		return // metadata, which is checked as it is decoded
	}
	if s.MaxEntries > 0 && len(object) > s.MaxEntries {
		c.addf(strings.TrimSuffix(prefix, "."), "has %d entries and may have at most %d", len(object), s.MaxEntries)
		return
	}
	for _, name := range slices.Sorted(maps.Keys(object)) {
		field := cmp.Or(s.Properties[name], s.Values)
		switch {
		case field == nil && prefix == "spec.code." && (name == "n" || name == "false"):
			// YAML reads a bare n as false.
			c.addf(prefix+"n", "unknown field; n is the number of members in spec.groups")
		case field == nil:
			c.addf(prefix+name, "unknown field; the fields here are %s", strings.Join(slices.Sorted(maps.Keys(s.Properties)), ", "))
		case object[name] == nil && field.Nullable:
			c.check(field, prefix+name, "")
		case object[name] == nil:
			delete(object, name)
		default:
			c.check(field, prefix+name, object[name])
		}
	}
	for _, name := range s.Required {
		if object[name] == nil {
			c.addf(prefix+name, "is required")
		}
	}
}

func (c *schemaChecker) checkList(s *schema, path string, list []any) {
	if len(list) < s.MinItems {
		c.addf(path, "has %d items and needs at least %d", len(list), s.MinItems)
	}
	if s.MaxItems > 0 && len(list) > s.MaxItems {
		c.addf(path, "has %d items and may have at most %d", len(list), s.MaxItems)
		return
	}
	seen := map[string]bool{}
	for i, item := range list {
		itemPath := fmt.Sprintf("%s[%d]", path, i)
		c.check(s.Items, itemPath, item)
		fields, _ := item.(map[string]any)
		for _, key := range s.ListMapKeys {
			if name, ok := fields[key].(string); ok {
				if seen[name] {
					c.addf(itemPath+"."+key, "%q is used twice", name)
				}
				seen[name] = true
			}
		}
	}
}

func (c *schemaChecker) checkString(s *schema, path, value string) {
	switch length := utf8.RuneCountInString(value); {
	case length < s.MinLength:
		c.addf(path, "is blank; give it a value, or leave it out")
	case s.MaxLength > 0 && length > s.MaxLength:
		c.addf(path, "has %d characters and may have at most %d", length, s.MaxLength)
	case s.Enum != nil && !slices.Contains(s.Enum, value):
		c.addf(path, "%q is not one of %s", value, strings.Join(s.Enum, ", "))
	case !c.matches(s.Pattern, value):
		c.addf(path, "%q does not match %s. %s", withoutKeys(value), s.Pattern, strings.ReplaceAll(s.Description, "\n", " "))
	case len(s.Rules) > 0 && strings.HasPrefix(s.Rules[0].Rule, "duration(self)"):
		if _, err := time.ParseDuration(value); err != nil {
			c.addf(path, "%q is not a duration such as 90s, 15m or 168h", value)
		}
	}
}

func (c *schemaChecker) checkQuantity(s *schema, path string, value any) {
	switch value := value.(type) {
	case int64:
		return
	case string:
		_, err := v1alpha1.Quantity(value).Parse()
		if err == nil && c.matches(s.Pattern, value) {
			return
		}
	}
	c.addf(path, "%v is not a whole number or a quantity such as 50Mi or 500m", value)
}

func (c *schemaChecker) matches(pattern, value string) bool {
	if c.patterns[pattern] == nil {
		c.patterns[pattern] = regexp.MustCompile(pattern)
	}
	return c.patterns[pattern].MatchString(value)
}

// withoutKeys hides what stands before the @ of a URL, where people put keys.
func withoutKeys(value string) string {
	if at := strings.LastIndex(value, "@"); at >= 0 {
		return "..." + value[at:]
	}
	return value
}
