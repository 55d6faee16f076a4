package manifest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/fn"
)

func TestFaultyBucketsAreRefused(t *testing.T) {
	rule := func(by, value, actions string) string {
		return fmt.Sprintf("lifecycle: [{id: a, match: [{by: %s, value: %q}], %s}]", by, value, actions)
	}
	for fields, want := range map[string]string{
		"versioning: Suspended, objectLock: {}":                             "buckets[0].versioning: cannot be Suspended",
		"objectLock: {days: 1}":                                             "buckets[0].objectLock: give a mode",
		"objectLock: {mode: COMPLIANCE, days: 1, years: 1}":                 "buckets[0].objectLock: give a mode",
		"quota: {bytes: 500m}":                                              `buckets[0].quota.bytes: "500m"`,
		`publicRead: {prefixes: [""]}`:                                      "publicRead.prefixes[0]: is blank",
		"publicRead: {prefixes: [null]}":                                    "publicRead.prefixes[0]: must be of type string",
		"publicRead: {prefixes: [a/*]}":                                     "remove the *",
		"publicRead: {prefixes: [a/], wholeBucket: true}":                   "give one of them",
		"quota: {bytes: 0}":                                                 `buckets[0].quota.bytes: "0"`,
		rule("prefix", "logs/", ""):                                         `buckets[0].lifecycle: Rule "a": it needs an action`,
		rule("prefix", "logs/*", "expirationDays: 1"):                       "remove the *",
		rule("prefix", "", "expirationDays: 1, expirationDate: 2030-12-31"): "just one of",
		rule("prefix", "", "expirationDays: 4294967297"):                    "expirationDays: 4294967297 is above the maximum",
		rule("objectSizeLessThan", "1Mi", "expirationDays: 1"):              `lifecycle[0].match[0].value: "1Mi" is not a number of bytes`,
		rule("objectSizeLessThan", "0", "expirationDays: 1"):                `lifecycle[0].match[0].value: "0"`,
		rule("objectSizeGreaterThan", "-1", "expirationDays: 1"):            `lifecycle[0].match[0].value: "-1"`,
	} {
		_, err := Parse([]byte(edited("deletionPolicy: Retain", "buckets: [{name: backups, "+fields+"}]")))
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", fields, err, want)
		}
	}
}

func TestPublicPrefixesSurviveRenderingAndFaultsElsewhere(t *testing.T) {
	for public, want := range map[string][]string{
		"{prefixes: [a/, 'b, c']}": {"a/", "b, c"}, "{wholeBucket: true}": {""}, "{prefixes: }": nil, "": nil,
	} {
		file := edited("deletionPolicy: Retain", "buckets: [{name: web, versioning: Enabled, publicRead: "+public+"}]")
		config, err := Parse([]byte(file))
		if err != nil {
			t.Fatal(err)
		}
		config, err = Parse(fn.Must(RenderWithSecrets(config)))
		if err != nil {
			t.Fatal(err)
		}
		stated := fn.Must(ParseStatedAccess([]byte(strings.Replace(file, "versioning:", "misspelt:", 1))))
		for _, got := range [][]string{config.Gateway.Buckets[0].PublicPrefixes, stated.Buckets[0].PublicPrefixes} {
			if !slices.Equal(got, want) {
				t.Errorf("%s gives %q, want %q", public, got, want)
			}
		}
	}
}
