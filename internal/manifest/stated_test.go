package manifest

import (
	"fmt"
	"strings"
	"testing"
)

func TestAFaultyFileStatesOnlyWhatIsClear(t *testing.T) {
	secret := func(name string) string {
		return fmt.Sprintf("---\n{apiVersion: v1, kind: Secret, metadata: {name: %s}, stringData: {%s: %[1]s, %[3]s: hidden}}\n", name, AccessKeyID, SecretAccessKey)
	}
	// It has no code and no members.
	const pool = `apiVersion: lrcpool.io/v1alpha1
kind: LRCPool
spec:
  gateway:
    replicas: many
    secretRef: {name: owner}
    readOnlySecretRefs: [{name: reader}]
    access:
      - secretRef: {name: app}
        grants:
          - {bucket: one, prefix: app/, permission: Read}
          - {bucket: two, permission: ReadWrite}
`
	file := pool + secret("owner") + secret("reader") + secret("app")
	const all, withoutOne = "owner reader app[{one app/ false false} {two  true false}]", "owner reader app[{two  true false}]"
	for name, test := range map[string]struct{ old, new, want string }{
		"faults elsewhere":      {"", "", all},
		"a misspelt prefix":     {"prefix:", "prefx:", withoutOne},
		"a blank prefix":        {"app/", "", withoutOne},
		"an empty prefix":       {"app/", `""`, withoutOne},
		"a pattern":             {"app/", "app/*", withoutOne},
		"an unknown permission": {"Read}", "None}", withoutOne},
		"a misspelt entry":      {"grants:", "grant:", "owner reader"},
		"a misspelt list":       {"readOnlySecretRefs", "readOnly", "owner app[{one app/ false false} {two  true false}]"},
		"a missing Secret":      {secret("owner"), "", " reader app[{one app/ false false} {two  true false}]"},
		"a faulty new Secret":   {secret("owner"), secret("owner") + strings.Replace(secret("owner"), "stringData", "strings", 1), all[len("owner"):]},
		"a syntax error":        {secret("app"), secret("app") + "---\n[", "unreadable"},
		"a repeated field":      {"    access:", "    access: []\n    access:", "unreadable"},
		"two pools":             {pool, pool + "---\n" + pool, "unreadable"},
		"no pool":               {pool, "", "unreadable"},
	} {
		stated, err := ParseStatedAccess([]byte(strings.Replace(file, test.old, test.new, 1)))
		got := stated.Keys.AccessKeyID
		for _, keys := range stated.ReadOnlyKeys {
			got += " " + keys.AccessKeyID
		}
		for _, entry := range stated.Access {
			got += fmt.Sprint(" ", entry.Keys.AccessKeyID, entry.Grants)
		}
		if err != nil {
			got = "unreadable"
		}
		if got != test.want {
			t.Errorf("%s: %q, want %q (%v)", name, got, test.want, err)
		}
	}
}
