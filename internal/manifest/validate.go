package manifest

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/s3utils"
	"github.com/robfig/cron/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	maxCycle = 87600 * time.Hour
	maxPurge = 87600 * time.Hour
	maxGrace = 10 * 365 * 24 * time.Hour
)

var poolName = regexp.MustCompile(`^[a-z]([-a-z0-9]{0,53}[a-z0-9])?$`)

// validate checks what the CRD's CEL rules check, and what they cannot.
func validate(p *v1alpha1.LRCPool) error {
	var found problems
	if !poolName.MatchString(p.Name) {
		found.addf("metadata.name", "%q must be 1 to 55 lower-case letters, digits and hyphens, and start with a letter", p.Name)
	}
	found.checkPrintable("status.poolID", p.Status.PoolID)
	polynomial := p.Spec.Code.Polynomial
	if (polynomial.Family == string(coder.FamilyCustom)) != (len(polynomial.Coefficients) > 0) {
		found.addf("spec.code.polynomial", "family Custom needs coefficients, and no other family takes them")
	}
	if p.Spec.Encryption != nil && p.Spec.Format == 1 {
		found.addf("spec.encryption", "it needs format 2, and spec.format is 1; remove spec.format")
	}
	found.checkGroups(&p.Spec)
	found.checkLocations(&p.Spec)
	found.checkCredentials(&p.Spec)
	found.checkBackends(&p.Spec)
	found.checkAccess(&p.Spec)
	found.checkAppliedGrants(p)
	found.checkSettings(&p.Spec)
	found.checkPlacements(&p.Spec)
	// What the installer allows is for the operator to check.
	_, err := PodPolicy{ServiceAccounts: anything, PriorityClasses: anything, Env: anything, Metadata: anything}.Admit(p, nil)
	found.add(err)
	return found.err()
}

func (p *problems) checkGroups(spec *v1alpha1.LRCPoolSpec) {
	r, delta := int(spec.Code.R), int(spec.Code.Delta)
	full, n, short := r+delta-1, 0, ""
	for i, group := range spec.Groups {
		path, size := fmt.Sprintf("spec.groups[%d]", i), len(group.Members)
		n += size
		switch {
		case size > full:
			p.addf(path, "group %q has %d members, more than r+delta-1 = %d; remove %d, or set r to %d",
				group.Name, size, full, size-full, size-delta+1)
		case size < delta:
			p.addf(path, "group %q has %d members, fewer than delta = %d; add %d, or remove the group",
				group.Name, size, delta, delta-size)
		case size < full && short != "":
			p.addf(path, "groups %q and %q both have fewer than r+delta-1 = %d members, and only one group may be short; add %d to %q, or lower r",
				short, group.Name, full, full-size, group.Name)
		case size < full:
			short = group.Name
		}
	}
	if n > coder.MaxLength {
		p.addf("spec.groups", "%d members are more than the limit of %d", n, coder.MaxLength)
	}
}

// checkLocations refuses unknown backends, and any two uses of the same keys
// except by two sources, which are only read.
func (p *problems) checkLocations(spec *v1alpha1.LRCPoolSpec) {
	servers := map[string]string{}
	for i, backend := range spec.Backends {
		path := fmt.Sprintf("spec.backends[%d].endpoint", i)
		p.checkPrintable(path, withoutKeys(backend.Endpoint))
		server, err := ServerOf(backend.Endpoint)
		if err != nil {
			p.addf(path, "%q: %w", withoutKeys(backend.Endpoint), err)
			server = backend.Name
		}
		servers[backend.Name] = server
	}

	type claim struct{ path, prefix string }
	claims := map[string][]claim{}
	use := func(path string, location pool.Location, exclusive bool) {
		server, known := servers[location.Backend]
		p.checkBucket(path+".bucket", location.Bucket)
		if !known {
			p.addf(path+".backend", "%q is not in spec.backends, which has %s",
				location.Backend, strings.Join(slices.Sorted(maps.Keys(servers)), ", "))
			return
		}
		bucket := server + "/" + location.Bucket
		for _, other := range claims[bucket] {
			if strings.HasPrefix(location.Prefix, other.prefix) || strings.HasPrefix(other.prefix, location.Prefix) {
				p.addf(path, "%s overlaps %s; give each its own bucket, or prefixes that do not contain one another", location, other.path)
				return
			}
		}
		if exclusive {
			claims[bucket] = append(claims[bucket], claim{path, location.Prefix})
		}
	}
	hold := func(path string, spec v1alpha1.Location) {
		location := LocationOf(spec)
		if len(location.Prefix) > pool.MaxPrefixLength {
			p.addf(path+".prefix", "has %d characters with its final slash and may have at most %d", len(location.Prefix), pool.MaxPrefixLength)
		}
		use(path, location, true)
	}
	for i, group := range spec.Groups {
		for j, member := range group.Members {
			hold(fmt.Sprintf("spec.groups[%d].members[%d]", i, j), member)
		}
	}
	for i, spare := range spec.Spares {
		hold(fmt.Sprintf("spec.spares[%d]", i), spare)
	}
	for i, source := range spec.Sources {
		use(fmt.Sprintf("spec.sources[%d]", i), sourceOf(source).Location, false)
	}
}

// checkBucket refuses the names that fit the CRD's pattern and that S3 does not take.
func (p *problems) checkBucket(path, name string) {
	if s3utils.CheckValidBucketName(name) != nil {
		p.addf(path, "%q is not an S3 bucket name; it may not look like an IP address, or have a dot beside a dot or a hyphen", name)
	}
}

// ServerOf gives the same text for different spellings of one endpoint.
func ServerOf(endpoint string) (string, error) {
	parsed, err := url.Parse(endpoint)
	if err != nil || parsed.Hostname() == "" {
		return "", errors.New("not a URL such as https://s3.example.com:9000")
	}
	port := 0
	if parsed.Port() != "" {
		if port, err = strconv.Atoi(parsed.Port()); err != nil || port < 1 || port > math.MaxUint16 {
			return "", errors.New("the port must be from 1 to 65535")
		}
	}
	if port == 80 || port == 443 {
		port = 0
	}
	return fmt.Sprintf("%s:%d", strings.TrimSuffix(strings.ToLower(parsed.Hostname()), "."), port), nil
}

func (p *problems) checkSettings(spec *v1alpha1.LRCPoolSpec) {
	p.checkAtLeast("spec.probeInterval", spec.ProbeInterval, time.Second)
	p.checkAtMost("spec.probeInterval", spec.ProbeInterval, time.Hour)
	p.checkAtLeast("spec.repair.replaceAfter", spec.Repair.ReplaceAfter, time.Second)
	p.checkAtLeast("spec.scrub.gracePeriod", spec.Scrub.GracePeriod, time.Minute)
	p.checkAtMost("spec.scrub.gracePeriod", spec.Scrub.GracePeriod, maxGrace)
	p.checkAtLeast("spec.scrub.cycle", spec.Scrub.Cycle, 24*time.Hour)
	p.checkAtMost("spec.scrub.cycle", spec.Scrub.Cycle, maxCycle)
	if within := spec.Collect.PurgeWithin; within != nil && (within.Duration < time.Hour || within.Duration > maxPurge) {
		p.addf("spec.collect.purgeWithin", "%s is out of range; give from 1h to %.0fh, or leave it out for 720h", within.Duration, maxPurge.Hours())
	}
	p.checkAtLeast("spec.collect.history", spec.Collect.History, time.Hour)
	p.checkAtMost("spec.collect.history", spec.Collect.History, maxPurge)
	for i, source := range spec.Sources {
		path := fmt.Sprintf("spec.sources[%d]", i)
		p.checkAtLeast(path+".interval", source.Interval, time.Second)
		if source.AllowDeletions != 0 && !source.Mirror {
			p.addf(path+".allowDeletions", "%d means nothing without mirror; set mirror to true, or remove this", source.AllowDeletions)
		}
		if source.TargetBucket != "" {
			p.checkBucket(path+".targetBucket", source.TargetBucket)
		} else if s3utils.CheckValidBucketNameStrict(source.Bucket) != nil {
			p.addf(path+".targetBucket", "is required, because a pool's bucket cannot be named %q", source.Bucket)
		}
	}
	if _, err := ScrubSchedule(spec.Scrub.Schedule); err != nil {
		p.addf("spec.scrub.schedule", "%w", err)
	}
	if _, err := CollectSchedule(spec.Collect.Schedule); err != nil {
		p.addf("spec.collect.schedule", "%w", err)
	}
}

func (p *problems) checkAtLeast(path string, value *metav1.Duration, least time.Duration) {
	if value != nil && value.Duration < least {
		p.addf(path, "%s is below the minimum of %s", value.Duration, least)
	}
}

func (p *problems) checkAtMost(path string, value *metav1.Duration, most time.Duration) {
	if value != nil && value.Duration > most {
		p.addf(path, "%s is above the maximum of %.0fh", value.Duration, most.Hours())
	}
}

// ScrubSchedule parses spec.scrub.schedule. With none, it gives that of the slices.
func ScrubSchedule(text string) (cron.Schedule, error) { return parseSchedule(text, "@every 24h") }

// CollectSchedule parses spec.collect.schedule.
func CollectSchedule(text string) (cron.Schedule, error) { return parseSchedule(text, "@every 72h") }

func parseSchedule(text, fallback string) (cron.Schedule, error) {
	if text = strings.TrimSpace(text); text == "" {
		text = fallback
	}
	const forms = `write five cron fields in UTC, such as "0 3 * * 0", or "@every 168h"`
	schedule, err := cron.ParseStandard("TZ=UTC " + text)
	if err != nil {
		return nil, fmt.Errorf("%q: %w; %s", text, err, forms)
	}
	if every, ok := schedule.(cron.ConstantDelaySchedule); ok && every.Delay <= time.Second {
		return nil, fmt.Errorf("%q must be more than a second; %s", text, forms)
	}
	// Next would go through five years, minute by minute.
	if fields, ok := schedule.(*cron.SpecSchedule); ok && (fields.Minute == 0 || fields.Hour == 0) {
		return nil, fmt.Errorf("%q names no minute or no hour; %s", text, forms)
	}
	if schedule.Next(time.Unix(0, 0)).IsZero() {
		return nil, fmt.Errorf("%q names no day that exists; %s", text, forms)
	}
	return schedule, nil
}
