package encode

import (
	"errors"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// clockDoubt is more than two clocks can be apart once both are held to Date
// headers. Within it nobody can tell which object is newer, and the client's stays.
const clockDoubt = 5 * time.Second

var errTaken = errors.New("two sources have different objects for one key")

// originOf is stored, so a change here makes every pool copy its sources again.
func originOf(source string, entry member.Entry) uint64 {
	version := xxhash.Sum64(fmt.Appendf(nil, "%d %d %s", entry.Size, entry.Modified.UnixMilli(), entry.ETag))
	return state.MarkOf(source) | version&state.VersionBits
}

// taglessOriginOf is the origin of a copy that was made while the source hid the
// tags. It lets later runs go on saying so, and copy the object again once they can.
func taglessOriginOf(source string, entry member.Entry) uint64 { return originOf(source, entry) ^ 1 }

// sameVersion is true of two copies of one version, from whichever sources.
func sameVersion(stored, wanted uint64) bool {
	return stored != 0 && (stored^wanted)&state.VersionBits == 0
}

func lacksTags(current store.ObjectInfo, entry member.Entry) bool {
	return sameVersion(current.Origin, taglessOriginOf("", entry))
}

// standsFor reports whether an origin is that of a version, whether or not its copy had the tags.
func standsFor(origin uint64, entry member.Entry) bool {
	return sameVersion(origin, originOf("", entry)) || sameVersion(origin, taglessOriginOf("", entry))
}

// mayReplace returns nil if the source's object should replace the pool's current
// one, and otherwise the reason not to. A source always replaces its own copies,
// and never another's: one of the two objects would silently be missing. It
// replaces what a client or a former source wrote only with something newer.
func (c *copier) mayReplace(current store.ObjectInfo, entry member.Entry, clockLead time.Duration) error {
	mark := current.Origin &^ state.VersionBits
	other, isSource := c.names[mark]
	switch {
	case sameVersion(current.Origin, originOf(c.source.Name, entry)):
		return errUnchanged
	case mark == state.MarkOf(c.source.Name), lacksTags(current, entry):
		return nil
	case isSource && current.Size == entry.Size && current.ETag == entry.ETag:
		return errUnchanged
	case isSource:
		return fmt.Errorf("%w: %q holds the copy from source %q; give one of them another targetPrefix or targetBucket", errTaken, current.Key, other)
	case entry.Modified.Add(-clockLead - clockDoubt).After(current.Modified):
		return nil
	}
	return errKept
}
