package manifest

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
)

// What a lifecycle condition can be by. The key of a tag follows byTag.
const (
	byPrefix      = "prefix"
	byGreaterSize = "objectSizeGreaterThan"
	byLesserSize  = "objectSizeLessThan"
	byTag         = "tag:"
)

const maxTags = 10

func (p *problems) checkDeclared(path string, b v1alpha1.Bucket) {
	p.checkBucket(path+".name", b.Name)
	if lock := b.ObjectLock; lock != nil {
		if b.Versioning == "Suspended" {
			p.addf(path+".versioning", "cannot be Suspended with an objectLock; write Enabled, or leave it out")
		}
		if fn.Indicator(lock.Days > 0)+fn.Indicator(lock.Years > 0) != fn.Indicator(lock.Mode != "") {
			p.addf(path+".objectLock", "give a mode with either days or years, or write {} for no default retention")
		}
	}
	p.checkPublicRead(path+".publicRead", b.PublicRead)
	// 500m is half a byte, and is meant as 500M.
	if bytes := b.Quota.Bytes.Amount(); b.Quota.Bytes != "" && (bytes.CmpInt64(1) < 0 || bytes.CmpInt64(math.MaxInt64) >= 0 || strings.HasSuffix(string(b.Quota.Bytes), "m")) {
		p.addf(path+".quota.bytes", "%q is not a number of bytes such as 500M or 2Ti; leave it out for no limit", b.Quota.Bytes)
	}
	for i, rule := range b.Lifecycle {
		for j, condition := range rule.Match {
			p.checkCondition(fmt.Sprintf("%s.lifecycle[%d].match[%d].value", path, i, j), condition)
		}
		if tags := len(ruleOf(rule).Tags); tags > maxTags {
			p.addf(fmt.Sprintf("%s.lifecycle[%d].match", path, i), "names %d tags, and no object has more than %d", tags, maxTags)
		}
	}
	if _, err := lifecycle.Declared(bucketOf(b).Lifecycle); err != nil {
		p.addf(path+".lifecycle", "%w", err)
	}
}

func (p *problems) checkPublicRead(path string, public *v1alpha1.PublicRead) {
	if public == nil {
		return
	}
	if public.WholeBucket && len(public.Prefixes) > 0 {
		p.addf(path, "has both prefixes and wholeBucket; give one of them")
	}
	for i, prefix := range public.Prefixes {
		p.checkKeyPrefix(fmt.Sprintf("%s.prefixes[%d]", path, i), prefix)
	}
}

// publicPrefixes takes wholeBucket alone for the whole bucket, even in a spec that has not been checked.
func publicPrefixes(public *v1alpha1.PublicRead) []string {
	switch {
	case public == nil:
		return nil
	case public.WholeBucket && len(public.Prefixes) == 0:
		return []string{""}
	}
	return fn.Filter(public.Prefixes, func(prefix string) bool { return prefix != "" })
}

func (p *problems) checkCondition(path string, condition v1alpha1.LifecycleCondition) {
	switch condition.By {
	case byPrefix:
		p.checkKeyPrefix(path, condition.Value)
	case byGreaterSize, byLesserSize:
		least := int64(fn.Indicator(condition.By == byLesserSize))
		if size, err := strconv.ParseInt(condition.Value, 10, 64); err != nil || size < least {
			p.addf(path, "%q is not a number of bytes from %d up, such as \"1048576\"", condition.Value, least)
		}
	}
}

func bucketOf(b v1alpha1.Bucket) pool.Bucket {
	bucket := pool.Bucket{Name: b.Name, Versioning: b.Versioning, Quota: pool.Quota{Objects: b.Quota.Objects, Bytes: b.Quota.Bytes.Amount().Value()}}
	bucket.PublicPrefixes = publicPrefixes(b.PublicRead)
	if b.ObjectLock != nil {
		bucket.Versioning, bucket.ObjectLock = "Enabled", new(pool.ObjectLock(*b.ObjectLock))
	}
	if b.Lifecycle != nil {
		bucket.Lifecycle = []pool.LifecycleRule{}
	}
	for _, rule := range b.Lifecycle {
		bucket.Lifecycle = append(bucket.Lifecycle, ruleOf(rule))
	}
	return bucket
}

func ruleOf(r v1alpha1.LifecycleRule) pool.LifecycleRule {
	rule := pool.LifecycleRule{
		ID: r.ID, ExpirationDays: r.ExpirationDays, ExpirationDate: r.ExpirationDate,
		ExpiredObjectDeleteMarker: r.ExpiredObjectDeleteMarker, AbortIncompleteUploadDays: r.AbortIncompleteUploadDays,
	}
	if r.Noncurrent != nil {
		rule.NoncurrentDays, rule.NewerNoncurrentVersions = r.Noncurrent.Days, r.Noncurrent.KeepNewest
	}
	for _, condition := range r.Match {
		size, _ := strconv.ParseInt(condition.Value, 10, 64) // checkCondition reports the error
		switch condition.By {
		case byPrefix:
			rule.Prefix = condition.Value
		case byGreaterSize:
			rule.ObjectSizeGreaterThan = &size
		case byLesserSize:
			rule.ObjectSizeLessThan = &size
		default:
			if rule.Tags == nil {
				rule.Tags = map[string]string{}
			}
			rule.Tags[strings.TrimPrefix(condition.By, byTag)] = condition.Value
		}
	}
	return rule
}
