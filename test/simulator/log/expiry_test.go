//go:build simulator

package log_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/test/simulator/sim"
)

// A rule is a bucket's one lifecycle rule that is enabled. Days, sizes and a date of zero stand for none.
type rule struct {
	prefix, tag                      string
	above, below                     int64
	date                             int64
	days, noncurrentDays, uploadDays int64
	// spared is how many noncurrent versions stay, however old they are.
	spared      int
	loneMarkers bool
}

// document adds a disabled rule, which would expire everything.
func document(rule string) string {
	return "<LifecycleConfiguration><Rule><ID>one</ID><Status>Enabled</Status>" + rule + "</Rule>" +
		"<Rule><ID>off</ID><Status>Disabled</Status><Filter></Filter>" + afterADay + olderAfterTwo + uploadsAfterADay + "</Rule></LifecycleConfiguration>"
}

const (
	afterADay        = "<Expiration><Days>1</Days></Expiration>"
	olderAfterTwo    = "<NoncurrentVersionExpiration><NoncurrentDays>2</NoncurrentDays></NoncurrentVersionExpiration>"
	allButTwo        = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>"
	loneMarkers      = "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>"
	uploadsAfterADay = "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>"
	underA           = "<Filter><Prefix>a</Prefix></Filter>"
	middleSizes      = "<Filter><And><ObjectSizeGreaterThan>30</ObjectSizeGreaterThan><ObjectSizeLessThan>4130</ObjectSizeLessThan></And></Filter>"
)

var (
	expireOlder   = document("<Filter></Filter>" + loneMarkers + olderAfterTwo)
	expireBySize  = document(middleSizes + afterADay + olderAfterTwo)
	expireSurplus = document("<Filter></Filter>" + allButTwo)
	expireUploads = document(underA + uploadsAfterADay)
)

// rules are by their documents, but for those with a date.
var rules = map[string]rule{
	"":                           {},
	document(underA + afterADay): {prefix: "a", days: 1},
	document("<Filter><Tag><Key>tag</Key><Value>brief</Value></Tag></Filter>" + afterADay + olderAfterTwo): {tag: "brief", days: 1, noncurrentDays: 2},
	expireOlder:   {noncurrentDays: 2, loneMarkers: true},
	expireBySize:  {above: 30, below: 4130, days: 1, noncurrentDays: 2},
	expireSurplus: {noncurrentDays: 1, spared: 2},
	expireUploads: {prefix: "a", uploadDays: 1},
}

// expireOn has a date so many midnights from the last.
func expireOn(days int) string {
	date := time.Now().UTC().Truncate(sim.Day).AddDate(0, 0, days)
	return document(underA + "<Expiration><Date>" + date.Format(time.RFC3339) + "</Date></Expiration>")
}

func someRules(random *rand.Rand) string {
	return sim.Pick(random, append(slices.Sorted(maps.Keys(rules)), expireOn(random.IntN(3)))...)
}

func (b *bucket) rule() rule {
	_, rest, dated := strings.Cut(b.rules, "<Date>")
	if !dated {
		return rules[b.rules]
	}
	date, _, _ := strings.Cut(rest, "<")
	return rule{prefix: "a", date: fn.Must(time.Parse(time.RFC3339, date)).UnixMilli()}
}

// havePassed ends its days at midnight, as S3 does.
func havePassed(days, since, now int64) bool { return days > 0 && now/dayLong > since/dayLong+days }

func (r rule) covers(key string, v version) bool {
	return strings.HasPrefix(key, r.prefix) && (r.tag == "" || v.tag == r.tag) && (r.above == 0 || v.size > r.above) && (r.below == 0 || v.size < r.below)
}

// isDue reports whether the bucket's rule has expired a key's version.
func (b *bucket) isDue(key string, i int, now int64) bool {
	r, v := b.rule(), b.keys[key][i]
	switch {
	case !r.covers(key, v):
		return false
	case i > 0:
		newer := slices.DeleteFunc(slices.Clone(b.keys[key][1:i]), version.isMarker)
		return len(newer) >= r.spared && havePassed(r.noncurrentDays, v.superseded, now)
	case v.isMarker():
		return len(b.keys[key]) == 1 && (r.loneMarkers || havePassed(r.days, v.modified, now))
	}
	return r.date > 0 && now >= r.date || havePassed(r.days, v.modified, now)
}

// isUploadDue takes nil for a bucket that does not exist.
func (b *bucket) isUploadDue(u *uploadRow, now int64) bool {
	return b != nil && strings.HasPrefix(u.Key.Name, b.rule().prefix) && havePassed(b.rule().uploadDays, u.Started, now)
}

// replayExpiry requires that the version is due at the moment when it goes.
func (w *world) replayExpiry(m model, c *change) error {
	r := &request{verb: "delete", bucket: c.Bucket, key: c.Key}
	if c.Action == "delete" {
		r.id = spellID(c.Version)
	}
	b := m[c.Bucket]
	if b == nil || b.index(r.key, r.id) < 0 || !b.isDue(r.key, b.index(r.key, r.id), c.Time+clockSlack.Milliseconds()) {
		return fmt.Errorf("no rule has expired it in %v", b)
	}
	if v := b.keys[r.key][b.index(r.key, r.id)]; r.id != "" && b.Versioning != "" && v.superseded == 0 && !v.isMarker() {
		return errors.New("it destroys a current version, which should have stayed behind a marker")
	}
	w.Tally[versionExpired]++
	return c.follow(m, r)
}

// overdue describes a version or an upload that collections should have expired by now, or is "".
func (e *entry) overdue() string {
	m, then := e.model, time.Now().Add(-time.Hour).UnixMilli()
	for _, name := range ownBuckets {
		for _, key := range ownKeys {
			for i, v := range m.versionsOf(name, key) {
				if m[name].isDue(key, i, then) && (i == 0 || !v.Hold && !v.Retention.binds(then, false)) {
					return fmt.Sprintf("%s/%s still has %v, which has expired", name, key, v)
				}
			}
		}
	}
	for _, row := range slices.Sorted(maps.Keys(e.state.uploads)) {
		if u := e.state.uploads[row]; m[u.Key.Bucket].isUploadDue(u, then) {
			return fmt.Sprintf("the upload %q, which has expired, is still open", row)
		}
	}
	return ""
}
