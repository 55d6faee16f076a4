package controllers

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
)

const threeSites = "../config/samples/three-sites.yaml"

// Each case edits the sample once, and goes to the API server and to -f.
func TestFilesRefuseWhatTheCRDRefuses(t *testing.T) {
	const (
		accepted = ""
		policy   = "deletionPolicy: Retain"
		member   = "{backend: east, bucket: east-0}"
		source   = "targetBucket: photos"
		keys     = "secretRef: {name: east}"
		identity = "webIdentity: {stsEndpoint: 'https://sts/a'"
	)
	var tooMany, manyKeys strings.Builder
	for i := range 65 {
		fmt.Fprintf(&manyKeys, "k%d: v, ", i)
	}
	for g := range 100 {
		fmt.Fprintf(&tooMany, "    - {name: g%d, members: [", g)
		for m := range 5 {
			fmt.Fprintf(&tooMany, "{backend: east, bucket: b-%d-%d}, ", g, m)
		}
		tooMany.WriteString("]}\n")
	}
	rule := func(fields string) string {
		return "buckets: [{name: backups, lifecycle: [{id: a, expirationDays: 1, " + fields + "}]}]"
	}
	grant := func(fields string) string {
		return "gateway: {access: [{secretRef: {name: app}, grants: [{" + fields + "bucket: photos, permission: Read}]}]}"
	}
	const all = "match: [{by: prefix, value: ''}]"
	cases := []struct {
		old, new string
		// field is what both errors name.
		field string
		// later is set if the API server leaves the refusal to the operator.
		later bool
	}{
		{"q: 256", "q: 65536", accepted, false},
		{"q: 256", "q:", accepted, false},
		{policy, grant(""), accepted, false},
		{policy, grant("prefix: a/, "), accepted, false},
		{policy, grant("prefix: , "), "spec.gateway.access[0].grants[0]", false},
		{policy, grant("prefix: '', "), "spec.gateway.access[0].grants[0].prefix", false},
		{policy, "buckets: [{name: web, publicRead: {prefixes: [null]}}]", "spec.buckets[0].publicRead.prefixes[0]", false},
		{policy, "buckets: [{name: web, publicRead: {prefixes: ['']}}]", "spec.buckets[0].publicRead.prefixes[0]", false},
		{"q: 256", "q: 256.0", accepted, false},
		{"family: Multiplicative", "{family: Custom, coefficients: [0, 0, 0, 0, 0, 1]}", accepted, false},
		{member, "{backend: east, bucket: east-0, prefix: a.b/c_d}", accepted, false},
		{`"http://east:7070"`, `"https://[::1]:9000/"`, accepted, false},
		{policy, "repair: {bandwidth: 1.5Mi, replaceAfter: 1h30m, workers: 256}", accepted, false},
		{policy, "scrub: {bandwidth: 1024, gracePeriod: 60s, schedule: '0 3 * * 0'}", accepted, false},
		{policy, "gateway: {replicas: 0, resources: {limits: {cpu: 2}}, placement: {tolerations: [{operator: Exists}]}}", accepted, false},
		{policy, "encode: {bandwidth: '5e7', resources: {requests: {cpu: '.5'}, limits: {memory: 8589934592}}}", accepted, false},
		{policy, "scrub: {cycle: 24h}", accepted, false},
		{policy, "collect: {schedule: '@daily', suspend: false, workers: 16, purgeWithin: 1h}", accepted, false},
		{policy, "gateway: {maxRequests: 16}", accepted, false},
		{policy, "reshape: {acceptTolerance: 5, extraSpace: 500Gi, bandwidth: 50Mi, workers: 4}", accepted, false},
		{source, "prefix: 'ü, <a>', interval: 15m", accepted, false},
		{keys, identity + ", serviceAccountName: a, audience: b, roleARN: 'arn:a'}, maxRequests: 16", accepted, false},
		{policy, rule(all + ", noncurrent: {days: 1, keepNewest: 0}"), accepted, false},
		{policy, rule("match: [{by: 'tag:a', value: ''}, {by: objectSizeLessThan, value: '9'}]"), accepted, false},

		// The API server drops a blank field, which must never leave a rule that expires more.
		{policy, rule("match: "), "lifecycle[0].match", false},
		{policy, rule("match: []"), "lifecycle[0].match", false},
		{policy, rule("match: [null]"), "lifecycle[0].match[0]", false},
		{policy, rule("match: [{by: prefix, value: }]"), "lifecycle[0].match[0].value", false},
		{policy, rule("match: [{by: 'tag:a', value: }]"), "lifecycle[0].match[0].value", false},
		{policy, rule("match: [{by: objectSizeGreaterThan, value: }]"), "lifecycle[0].match[0].value", false},
		{policy, rule("match: [{by: , value: a}]"), "lifecycle[0].match[0].by", false},
		{policy, rule("match: [{by: 'tag:', value: a}]"), "lifecycle[0].match[0].by", false},
		{policy, rule("match: [{by: prefix, value: a}, {by: prefix, value: ''}]"), "lifecycle[0].match[1]", false},
		{policy, rule(all + ", noncurrent: {days: 1, keepNewest: }"), "lifecycle[0].noncurrent.keepNewest", false},
		{policy, rule("match: [{by: objectSizeGreaterThan, value: ''}]"), "lifecycle[0].match[0].value", true},

		{keys, keys + ", maxRequests: 15", "spec.backends[0].maxRequests", false},
		{keys, keys + ", " + identity + ", tokenFile: /a}", "spec.backends[0].secretRef", false},
		{keys, identity + "}", "spec.backends[0].webIdentity", false},
		{keys, identity + ", tokenFile: /a, serviceAccountName: a}", "spec.backends[0].webIdentity", false},
		{keys, identity + ", tokenFile: /a, audience: a}", "spec.backends[0].webIdentity.audience", false},
		{keys, identity + ", tokenFile: a}", "spec.backends[0].webIdentity.tokenFile", false},
		{keys, identity + ", serviceAccountName: a, audience: ''}", "spec.backends[0].webIdentity.audience", false},
		{keys, "webIdentity: {stsEndpoint: 'https://a:b@sts', tokenFile: /a}", "spec.backends[0].webIdentity.stsEndpoint", false},
		{"name: archive", "name: 1archive", "metadata.name", false},
		{"name: archive", "name: a.b", "metadata.name", false},
		{"name: archive", "name: " + strings.Repeat("a", 56), "metadata.name", false},
		{"name: archive", "name: archive\n  lables: {}", "metadata.lables", false},
		{"q: 256", "q: 0", "spec.code.q", false},
		{"q: 256", "q: 65537", "spec.code.q", false},
		{"q: 256", `q: "256"`, "spec.code.q", false},
		{"q: 256", "q: 256.5", "spec.code.q", false},
		{"q: 256", "Q: 256", "spec.code.Q", false},
		{"k: 7", "k: 0", "spec.code.k", false},
		{"k: 7", "k:", "spec.code.k", false},
		{"k: 7", "k: 4294967303", "spec.code.k", false},
		{"delta: 2", "delta: 1", "spec.code.delta", false},
		{"family: Multiplicative", "family: multiplicative", "spec.code.polynomial.family", false},
		{"family: Multiplicative", `family: ""`, "spec.code.polynomial.family", false},
		{"family: Multiplicative", "family: Custom", "spec.code.polynomial", false},
		{"family: Multiplicative", "coefficients: [1]", "spec.code.polynomial", false},
		{"family: Multiplicative", "{family: Custom, coefficients: [-1]}", "spec.code.polynomial.coefficients[0]", false},
		{"family: Multiplicative", "{family: Custom, coefficients: [null]}", "spec.code.polynomial.coefficients[0]", false},
		{"construction: Auto", "construction: C", "spec.code.construction", false},
		{"r: 4", "r: 3", "spec.groups", false},
		{"r: 4", "r: 5", "spec.groups", false},
		{"r: 4\n    delta: 2", "r: 1\n    delta: 5", "spec.groups", false},
		{"  groups:\n", "  groups:\n" + tooMany.String(), "spec.groups", false},
		{"- name: west\n", "- name: east\n", "spec.groups[1]", false},
		{"- name: west\n", "- name: West\n", "spec.groups[1].name", false},
		{"- name: west\n", "- name: no\n", "spec.groups[1].name", false},
		{"{name: west, endpoint", "{name: east, endpoint", "spec.backends[1]", false},
		{"http://east:7070", "east:7070", "spec.backends[0].endpoint", false},
		{"http://east:7070", "http://east/bucket", "spec.backends[0].endpoint", false},
		{"http://east:7070", "http://id:key@east", "spec.backends[0].endpoint", false},
		{", secretRef: {name: east}", "", "spec.backends[0].secretRef", false},
		{"secretRef: {name: east}", "secretRef: {name: east, namespace: b}", "spec.backends[0].secretRef.namespace", false},
		{member, "{backend: east, bucket: East}", "spec.groups[0].members[0].bucket", false},
		{member, "{backend: east, bucket: e}", "spec.groups[0].members[0].bucket", false},
		{member, "{backend: east, bucket: east-0, prefix: a/../b}", "spec.groups[0].members[0].prefix", false},
		{member, "{backend: east, bucket: east-0, prefix: /a}", "spec.groups[0].members[0].prefix", false},
		{"{backend: east, bucket: east-spare}", "{backend: south, bucket: spare}", "spec.spares", false},
		{"inbox, backend: east", "inbox, backend: south", "spec.sources", false},
		{source, "targetBucket: Photos", "spec.sources[0].targetBucket", false},
		{source, "interval: 7d", "spec.sources[0].interval", false},
		{source, "interval: 0s", "spec.sources[0].interval", false},
		{source, "workers: 0", "spec.sources[0].workers", false},
		{policy, "deletionPolicy: delete", "spec.deletionPolicy", false},
		{policy, "deletionPolcy: Delete", "spec.deletionPolcy", false},
		{policy, "probeInterval: 2h", "spec.probeInterval", false},
		{policy, "probeInterval: 30", "spec.probeInterval", false},
		{policy, "repair: {replaceAfter: 9999999999h}", "spec.repair.replaceAfter", false},
		{policy, "repair: {replaceAfter: -1h}", "spec.repair.replaceAfter", false},
		{policy, "repair: {bandwidth: 50m}", "spec.repair.bandwidth", false},
		{policy, "encode: {bandwidth: 50MB}", "spec.encode.bandwidth", false},
		{policy, "scrub: {bandwidth: 1023}", "spec.scrub.bandwidth", false},
		{policy, "scrub: {bandwidth: 1e1.5}", "spec.scrub.bandwidth", false},
		{policy, "scrub: {gracePeriod: 59s}", "spec.scrub.gracePeriod", false},
		{policy, "scrub: {gracePeriod: 87601h}", "spec.scrub.gracePeriod", false},
		{policy, "scrub: {cycle: 23h}", "spec.scrub.cycle", false},
		{policy, "scrub: {cycle: 87601h}", "spec.scrub.cycle", false},
		{policy, "scrub: {cycle: 90d}", "spec.scrub.cycle", false},
		{policy, "collect: {purgeWithin: 59m}", "spec.collect.purgeWithin", false},
		{policy, "collect: {purgeWithin: 87601h}", "spec.collect.purgeWithin", false},
		{policy, "collect: {purgeWithin: 30d}", "spec.collect.purgeWithin", false},
		{policy, "collect: {bandwidth: 1023}", "spec.collect.bandwidth", false},
		{policy, "reshape: {acceptTolerance: 0}", "spec.reshape.acceptTolerance", false},
		{policy, "reshape: {extraSpace: 5GB}", "spec.reshape.extraSpace", false},
		{policy, "reshape: {extraSpace: 500m}", "spec.reshape.extraSpace", true},
		{policy, "gateway: {maxRequests: 0}", "spec.gateway.maxRequests", false},
		{policy, "gateway: {replicas: -1}", "spec.gateway.replicas", false},
		{policy, "gateway: {resources: {limits: {memory: lots}}}", "spec.gateway.resources.limits.memory", false},
		{policy, "gateway: {resources: {limits: {memory: 1e1.5}}}", "spec.gateway.resources.limits", false},
		{policy, "gateway: {resources: {requests: {cpu: 1}, limits: {cpu: '1e999999999'}}}", "spec.gateway.resources.limits.cpu", false},
		{policy, "repair: {resources: {requests: {memory: '1e-100'}}}", "spec.repair.resources.requests.memory", false},
		{policy, "repair: {bandwidth: '1e100'}", "spec.repair.bandwidth", false},
		{policy, "repair: {bandwidth: '" + strings.Repeat("9", 65) + "'}", "spec.repair.bandwidth", false},
		{policy, "scrub: {placement: {tolerations: [" + strings.Repeat("{key: a}, ", 65) + "]}}", "spec.scrub.placement.tolerations", false},
		{policy, "scrub: {placement: {nodeSelector: {" + manyKeys.String() + "}}}", "spec.scrub.placement.nodeSelector", false},
		{policy, "scrub: {pod: {labels: {" + manyKeys.String() + "}}}", "spec.scrub.pod.labels", false},
		{policy, "scrub: {pod: {annotations: {" + manyKeys.String() + "}}}", "spec.scrub.pod.annotations", false},

		{member, "{backend: south, bucket: east-0}", "spec.groups[0].members[0].backend", true},
		{member, "{backend: east, bucket: east-1, prefix: a}", "spec.groups[0].members[1]", true},
		{"bucket: inbox", "bucket: east-spare", "spec.sources[0]", true},
		{"http://east:7070", "http://east:70700", "spec.backends[0].endpoint", true},
		{policy, "scrub: {schedule: '0 0 30 2 *'}", "spec.scrub.schedule", true},
		{policy, "collect: {schedule: often}", "spec.collect.schedule", true},
		{policy, "collect: {resources: {limits: {cpu: -1}}}", "spec.collect.resources.limits.cpu", true},
		{policy, "collect: {placement: {tolerations: [{key: a=b}]}}", "spec.collect.placement.tolerations[0].key", true},
		{policy, "repair: {resources: {requests: {memory: 2Gi}, limits: {memory: 1Gi}}}", "spec.repair.resources.requests.memory", true},
		{policy, "encode: {resources: {limits: {cpu: -1}}}", "spec.encode.resources.limits.cpu", true},
		{policy, "scrub: {placement: {tolerations: [{key: a, operator: exists}]}}", "spec.scrub.placement.tolerations[0].operator", true},
		{policy, "scrub: {placement: {tolerations: [{key: a, operator: Exists, value: b}]}}", "tolerations[0].value", true},
		{policy, "scrub: {placement: {tolerations: [{key: a, value: b c}]}}", "tolerations[0].value", true},
		{policy, "scrub: {placement: {tolerations: [{key: a=b}]}}", "tolerations[0].key", true},
		{policy, "scrub: {placement: {tolerations: [{value: b}]}}", "tolerations[0].key", true},
		{policy, "scrub: {placement: {tolerations: [{key: a, effect: Never}]}}", "tolerations[0].effect", true},
		{policy, "scrub: {placement: {tolerations: [{key: a, tolerationSeconds: 1}]}}", "tolerations[0].effect", true},
	}

	c := newCluster(t)
	sample, err := os.ReadFile(threeSites)
	must(t, err)
	original, _, _ := strings.Cut(string(sample[strings.Index(string(sample), "apiVersion"):]), "---\n")
	for _, test := range cases {
		t.Run(maintain.ShortenTo(test.new, 60), func(t *testing.T) {
			checkContains(t, original, test.old)
			text := []byte(strings.Replace(original, test.old, test.new, 1))
			var object unstructured.Unstructured
			must(t, yaml.Unmarshal(text, &object))
			serverErr := c.Create(t.Context(), &object, client.DryRunAll)
			_, fileErr := manifest.ParseWithoutSecrets(text)
			if test.field == accepted || test.later {
				must(t, serverErr)
			} else {
				checkContains(t, fmt.Sprint(serverErr), test.field)
			}
			if test.field == accepted {
				must(t, fileErr)
			} else {
				checkContains(t, fmt.Sprint(fileErr), test.field)
			}
		})
	}
}

// kubectl apply drops a null before the API server sees it, so that refusal is the operator's.
func TestABlankPrefixCannotWidenAGrant(t *testing.T) {
	c := newCluster(t)
	sample, err := os.ReadFile(threeSites)
	must(t, err)
	for _, prefix := range []string{"", "app/", ""} { // the first creates the pool
		access := "gateway: {access: [{secretRef: {name: app}, generate: true, grants: [{bucket: photos, permission: Read, prefix: " + prefix + "}]}]}"
		_, err := kubectl([]byte(strings.Replace(string(sample), "deletionPolicy: Retain", access, 1)), "apply", "-n", c.namespace, "-f", "-")
		must(t, err)
		var pools v1alpha1.LRCPoolList
		must(t, c.List(t.Context(), &pools))
		_, err = manifest.FromPool(&pools.Items[0], func(string) (map[string][]byte, error) { return nil, manifest.ErrNoSecret })
		if refused := strings.Contains(fmt.Sprint(err), "grants[0]: prefix is blank"); refused != (prefix == "") {
			t.Errorf("the prefix %q gives %v", prefix, err)
		}
	}
}

func TestEverySampleApplies(t *testing.T) {
	c := newCluster(t)
	samples, err := filepath.Glob("../config/samples/*.yaml")
	must(t, err)
	applied, err := kubectl(nil, "apply", "--dry-run=server", "--warnings-as-errors", "-n", c.namespace, "-f", "../config/samples")
	must(t, err)
	if got := strings.Count(applied, "lrcpool.lrcpool.io/"); got != len(samples) {
		t.Errorf("%d samples gave %d pools", len(samples), got)
	}
}
