package stored

import (
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/format"
)

// The archives of format 3 hold what this file describes, so nothing in it may change. Each began
// with code2, and is half way through a reshape to code3, whose first six members are the same.

var code3 = coder.Params{Q: 256, R: 2, Delta: 2, K: 4, N: 9}

// A version is one of a key's. With no data it is a delete marker.
type version struct {
	key  string
	data []byte
	lock format.Lock
}

var (
	retained = format.Lock{Retention: format.Retention{Mode: format.Compliance, Until: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC).UnixMilli()}}

	// versions3 are as a listing has them: by key, and then newest first.
	versions3 = []version{
		{key: "across", data: slices.Concat(parts...)}, // its first part has the first code, and its second the other
		{key: "deleted"},
		{key: "deleted", data: pattern(31, 5_000)},
		{key: "held", data: pattern(32, 100), lock: format.Lock{Hold: true}},
		{key: "locked", data: pattern(34, 6_000)},
		{key: "locked", data: pattern(33, 5_000), lock: retained},
		{key: "packed", data: pattern(35, 200)},
		{key: "recoded", data: pattern(36, 7_000)},
		{key: "temporary", data: pattern(37, 8_000)}, // written while four members were away
		{key: "ü +", data: pattern(38, 10)},          // in its row, and in the tail
	}
)
