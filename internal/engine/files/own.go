package files

import (
	"regexp"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// These know names by their shape alone, so they need no key. They include those of formats 1 and 2, which an imported pool still has.

var (
	dataDir    = regexp.MustCompile(`^` + format.DataPrefix + `[0-9a-f]+-[0-9]+/`)
	entryName  = regexp.MustCompile(`^` + LogDir + `([0-9a-f]{16}\.){2}[0-9a-f]{11}/[0-9a-f]{3}/[0-9a-f]{2}\.[0-9a-f]+$`)
	ballotName = regexp.MustCompile(`^(` + regexp.QuoteMeta(ballotPrefix) + `|` + regexp.QuoteMeta(releasePrefix) + `)([0-9a-f]{16}\.){2}[0-9a-f]+$`)
)

// IsData reports whether lrcpool writes such a whole name in the data directory of some pool.
func IsData(name string) bool {
	dir := dataDir.FindString(name)
	if dir == "" {
		return false
	}
	path := name[len(dir):]
	_, isTable := ParseTable(path)
	_, _, _, isBlob := ParseBlob(path)
	return isTable || isBlob || entryName.MatchString(path) || format.IsData(name)
}

// IsFirstEntry reports whether a whole name is that of the entry with which some pool's log begins.
func IsFirstEntry(name string) bool {
	return IsData(name) && strings.Contains(name, "/"+LogDir) && strings.Contains(name, "."+indexPath(^uint64(1))+".")
}

// IsBallot reports whether a name is that of some pool's ballot, or of its release.
func IsBallot(name string) bool { return ballotName.MatchString(name) }

// IsOwn reports whether lrcpool writes such a name anywhere on a member of the pool.
func IsOwn(poolID, name string) bool {
	if strings.HasPrefix(name, format.DataPrefix+poolID+"-") {
		return IsData(name)
	}
	return name == Ballast || name == LastBallast || IsBallot(name) || format.IsOwn(poolID, name)
}
