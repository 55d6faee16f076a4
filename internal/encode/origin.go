package encode

import (
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/store"
)

// An origin has 16 bits for the source's name, never all zero, above 48 for the
// version of its object. A client's write has the origin 0. Origins are stored,
// so a change here makes every pool copy its sources again.
const versionBits = 1<<48 - 1

func originOf(source string, entry member.Entry) uint64 {
	version := xxhash.Sum64(fmt.Appendf(nil, "%d %d %s", entry.Size, entry.Modified.UnixMilli(), entry.ETag))
	return (xxhash.Sum64String(source)%0xffff+1)<<48 | version&versionBits
}

// mayReplace returns nil if a source's object should replace the pool's current
// one, and otherwise the reason not to. A source always replaces its own copies.
// It replaces what a client or another source wrote only with something newer.
func mayReplace(current store.ObjectInfo, origin uint64, modified time.Time) error {
	differing := current.Origin ^ origin
	switch {
	case current.Origin != 0 && differing&versionBits == 0:
		return errUnchanged
	case differing&^versionBits == 0, modified.After(current.Modified):
		return nil
	}
	return errKept
}
