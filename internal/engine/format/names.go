package format

import (
	"regexp"
	"strings"
)

// shapes has the names that lrcpool writes in each area of a data directory, but for format 3's own, which package files knows.
var shapes = map[string]*regexp.Regexp{
	ProbesDir:  regexp.MustCompile(`^[0-9a-f]{16}$`),
	ScrubsDir:  regexp.MustCompile(`^(` + noteName + `|audit|[0-9]+\.[0-9]+)$`),
	SharesDir:  regexp.MustCompile(`^` + noteName + `$`),
	JobsDir:    regexp.MustCompile(`^(run\.[0-9a-f]{32}|members)$`),
	RecordsDir: regexp.MustCompile(`^` + keyDir + `[0-9a-f]{48}\.[dism](\.` + hexNumber + `){2}\.([0-9a-f-]{0,38}\.` + hexNumber + `|[0-9a-v]{68})$`),
	ShardsDir:  regexp.MustCompile(`^` + keyDir + `([0-9a-f]{16}|([0-9a-f]{32}\.)?[0-9a-f]{16}\.[0-9a-f]{1,8})$`),
	PendingDir: regexp.MustCompile(`^[0-9a-f]{2}/[0-9a-f]{14}\.[0-9a-f]{48}\.[wdl]\.[0-9a-f]+$`),
}

const (
	noteName = `(usage|verified|place|plan|share|witness|complete)(\.[0-9a-f]+)+`
	// keyDir is the directory of a key in formats 1 and 2.
	keyDir    = `(([0-9a-f]{6}/)*([0-9a-f]{2}){1,2}|([0-9a-f]{6}/)+(0|x[0-9a-f]{2}/[0-9a-f]{30}))/`
	hexNumber = `(0|[1-9a-f][0-9a-f]{0,15})`
)

// IsOurs reports whether lrcpool writes names like path in an area of a data directory.
func IsOurs(area, path string) bool { return shapes[area] != nil && shapes[area].MatchString(path) }

// IsData is IsOurs for a whole name on a member.
func IsData(name string) bool {
	fields := strings.SplitN(strings.TrimPrefix(name, DataPrefix), "/", 3)
	return len(fields) == 3 && IsOurs(fields[1]+"/", fields[2])
}

// IsHex reports whether text is one or more hex digits in lower case.
func IsHex(text string) bool { return text != "" && strings.Trim(text, "0123456789abcdef") == "" }
