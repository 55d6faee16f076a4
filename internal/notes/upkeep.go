package notes

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// Upkeep is what scrubs and collections have left on the members.
type Upkeep struct {
	// Scrubbed is the latest time by which every worker of a scrub of the whole pool had finished.
	Scrubbed time.Time
	// Usage and Waiting are from the last collection that every worker finished. Usage is nil without one.
	Usage   *format.Usage
	Waiting []format.Waiting
	// verified has the scrub workers' places, by name.
	verified map[string]format.VerifiedNote
	// restored is VerifiedNote.Restored as it is now.
	restored map[int]string
	// Err is why some of this may be missing.
	Err error
}

// Place returns a scrub worker's note, less what it says of members that have been restored
// since: a refill keeps their shards unread.
func (u Upkeep) Place(name string) format.VerifiedNote {
	note := u.verified[name]
	stretches := slices.Clone(note.Stretches)
	for position, nonce := range u.restored {
		if note.Restored[position] != nonce {
			for i := range stretches {
				stretches[i].Members.Remove(position)
			}
		}
	}
	note.Stretches, note.Restored = stretches, u.restored
	return note
}

// restoredTerms takes the notes' word for a member that is away. Nonces sort by time.
func restoredTerms(v *quorum.View, verified map[string]format.VerifiedNote) map[int]string {
	terms := map[int]string{}
	for _, n := range v.Members {
		if st := n.Status(); st.Inherited() {
			terms[n.Position] = st.Nonces[0]
		} else if !st.Joined() {
			for _, note := range verified {
				if nonce := note.Restored[n.Position]; nonce > terms[n.Position] {
					terms[n.Position] = nonce
				}
			}
		}
	}
	return terms
}

// Stretches are those of all workers, but for any from the future, which would never be due.
func (u Upkeep) Stretches(now time.Time) (all []format.Stretch) {
	for _, name := range slices.Sorted(maps.Keys(u.verified)) {
		all = append(all, fn.Filter(u.Place(name).Stretches, func(s format.Stretch) bool { return s.Time.Before(now.Add(quorum.MaxSkew)) })...)
	}
	return all
}

// A Reader reads the Upkeep again and again, and fetches only the notes that have changed.
type Reader struct {
	pool    *quorum.Pool
	fetched *lru.Cache[string, upkeepNote]
}

// An upkeepNote is either kind.
type upkeepNote struct {
	usage    format.UsageNote
	verified format.VerifiedNote
}

func NewReader(p *quorum.Pool) *Reader { return &Reader{p, fn.NewCache[string, upkeepNote](2048)} }

type listedNote struct {
	member.Entry
	holders []*quorum.Member
}

// Read lists the first few of members that answer, since one that was refilled lately has no notes.
func (r *Reader) Read(ctx context.Context, members []*quorum.Member, few int) Upkeep {
	pages, err := quorum.Gather(ctx, r.pool, members, quorum.Demand{Need: min(len(members), few), Optional: true}, func(ctx context.Context, n *quorum.Member) (member.Page, error) {
		return member.ListUpTo(ctx, n.Bucket(), n.Root+format.ScrubsDir, math.MaxInt)
	})
	newest := map[string]listedNote{}
	for _, page := range pages {
		st := page.Member.Status()
		for _, entry := range page.Value.Entries {
			entry.Name = entry.Name[len(page.Member.Root+format.ScrubsDir):]
			// A scrub's mark has only its time, which a restore renews.
			if _, isMark := format.ParseShare(entry.Name); isMark && st.Inherited() && !entry.Modified.After(st.JoinedAt) {
				continue
			}
			if known := newest[entry.Name]; entry.Modified.After(known.Modified) {
				newest[entry.Name] = listedNote{entry, append([]*quorum.Member{page.Member}, known.holders...)}
			} else {
				newest[entry.Name] = listedNote{known.Entry, append(known.holders, page.Member)}
			}
		}
	}
	maps.DeleteFunc(newest, func(name string, _ listedNote) bool { return !format.IsOurs(format.ScrubsDir, name) })
	u := Upkeep{verified: map[string]format.VerifiedNote{}}
	if len(pages) == 0 {
		u.Err = err
	}
	fetch := func(listed listedNote) (upkeepNote, bool) {
		note, err := r.fetch(ctx, listed)
		if !quorum.IsAnswer(err) {
			u.Err = err
		}
		return note, err == nil
	}
	_, u.Scrubbed = lastWhole(newest, "")
	usages, _ := lastWhole(newest, format.UsagePrefix)
	var total format.Usage
	for i, listed := range usages {
		note, ok := fetch(listed)
		if !ok {
			break
		}
		if total = total.Plus(note.usage.Usage); i == len(usages)-1 {
			u.Usage = &total
		}
		for _, waiting := range note.usage.Waiting {
			u.Waiting = waiting.AddTo(u.Waiting)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(newest)) {
		if !strings.HasPrefix(name, format.VerifiedPrefix) {
			continue
		}
		if note, ok := fetch(newest[name]); ok {
			u.verified[name] = note.verified
		}
	}
	u.restored = restoredTerms(r.pool.View(), u.verified)
	return u
}

// lastWhole returns the files of the run whose slowest worker finished last, and when that was.
func lastWhole(notes map[string]listedNote, prefix string) (whole []listedNote, finished time.Time) {
	byWorkers := map[int][]listedNote{}
	for _, name := range slices.Sorted(maps.Keys(notes)) {
		rest, matches := strings.CutPrefix(name, prefix)
		if share, ok := format.ParseShare(rest); ok && matches {
			byWorkers[share.Workers] = append(byWorkers[share.Workers], notes[name])
		}
	}
	for _, workers := range slices.Sorted(maps.Keys(byWorkers)) {
		shares := byWorkers[workers]
		oldest := slices.MinFunc(shares, func(a, b listedNote) int { return a.Modified.Compare(b.Modified) })
		if len(shares) == workers && oldest.Modified.After(finished) {
			whole, finished = shares, oldest.Modified
		}
	}
	return whole, finished
}

func (r *Reader) fetch(ctx context.Context, listed listedNote) (note upkeepNote, err error) {
	id := fmt.Sprint(listed.Name, listed.Modified.UnixNano(), listed.Size, listed.ETag)
	if note, known := r.fetched.Get(id); known {
		return note, nil
	}
	for _, n := range listed.holders {
		if strings.HasPrefix(listed.Name, format.UsagePrefix) {
			note.usage, err = from[format.UsageNote](ctx, r.pool, n, format.ScrubsDir+listed.Name)
		} else {
			note.verified, err = from[format.VerifiedNote](ctx, r.pool, n, format.ScrubsDir+listed.Name)
		}
		if err == nil {
			break
		}
	}
	// Times have whole seconds, so a note that is so new may be overwritten unnoticed.
	if err == nil && r.pool.Now().Sub(listed.Modified) > time.Minute {
		r.fetched.Add(id, note)
	}
	return note, err
}
