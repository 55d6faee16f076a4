package plan

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// Config returns a pool with the suggested code, and names and endpoints to
// replace.
func (s Suggestion) Config() pool.Config {
	config := pool.Config{Name: "archive", Code: coder.Params{Q: s.Q, R: s.R, Delta: s.Delta, K: s.K, N: s.N}}
	members := map[string]int{}
	for i, positions := range manifestOrder(config.Code.Groups()) {
		group := pool.Group{Name: fmt.Sprintf("group-%d", i+1)}
		for _, position := range positions {
			site := s.sites[position]
			if members[site] == 0 {
				config.Backends = append(config.Backends, pool.Backend{Name: site, Endpoint: "https://" + site + ".example", Region: "us-east-1"})
			}
			member := pool.Location{Backend: site, Bucket: fmt.Sprintf("archive-%s-%d", site, members[site])}
			if s.shareBucket {
				member.Bucket, member.Prefix = "archive-"+site, fmt.Sprintf("member-%d/", members[site])
			}
			group.Members = append(group.Members, member)
			members[site]++
		}
		config.Groups = append(config.Groups, group)
	}
	return config
}

// WriteSuggestions prints the ranking as YAML comments, so that with the manifest
// of the picked code after it, the whole is a manifest. Ranks count from 1.
func WriteSuggestions(out io.Writer, suggestions []Suggestion, picked int, encrypted bool, manifest string) error {
	w := newTable(out)
	severalSites := len(suggestions[0].Backends) > 1
	fmt.Fprint(w, "# rank\t[n, k, d]\tq\tr\tdelta\tgroups\tstorage\tsurvives\twrite quorum\trepair reads")
	if severalSites {
		fmt.Fprint(w, "\twith a site down")
	}
	for i, s := range suggestions {
		fmt.Fprintf(w, "\n# %d\t[%d, %d, %d]\t%d\t%d\t%d\t%s\t%.2fx\t%d\t%d\t%d",
			i+1, s.N, s.K, s.D, s.Q, s.R, s.Delta, describeSizes(s.GroupSizes), s.Overhead, s.D-1, s.WriteQuorum, s.RepairReads)
		if severalSites {
			outcome := "reads only"
			if s.sparesASite() {
				outcome = "reads and writes"
			} else if s.WritesWithASiteDown() {
				outcome = "reads, and writes by temporary layouts"
			}
			fmt.Fprintf(w, " (%d remote)\t%s", s.RemoteRepairReads, outcome)
		}
	}
	fmt.Fprint(w, "\n#\n")
	if severalSites {
		fmt.Fprintf(w, "# Cheapest: rank 1. Cheapest that keeps its write quorum with a site down: %s. Cheapest that repairs inside a site: %s.\n",
			describeRank(firstRank(suggestions, Suggestion.sparesASite)),
			describeRank(firstRank(suggestions, func(s Suggestion) bool { return s.RemoteRepairReads == 0 })))
	}
	fmt.Fprintf(w, "# This manifest is for rank %d, which %s; --pick chooses another.\n", picked, suggestions[picked-1].describeWrites())
	if slices.ContainsFunc(suggestions, func(s Suggestion) bool { return severalSites && s.WritesWithASiteDown() && !s.sparesASite() }) {
		fmt.Fprint(w, "# What is written by a temporary layout survives one more loss until repair recodes it; older objects may then survive none.\n")
	}
	if encrypted {
		fmt.Fprint(w, "# The pool is encrypted. Make its key with \"openssl rand -base64 32\", and keep a copy: without it the data is lost.\n")
	} else {
		fmt.Fprint(w, "# The pool is not encrypted, and cannot be later: every provider can read small objects, metadata and pieces of the rest.\n")
	}
	fmt.Fprint(w, "# Put in your endpoints and buckets.\n")
	if err := w.Flush(); err != nil {
		return err
	}
	_, err := io.WriteString(out, manifest)
	return err
}

func (s Suggestion) describeWrites() string {
	switch {
	case s.sparesASite():
		return "takes writes with any one site down"
	case s.WritesWithASiteDown():
		return "takes writes with any one site down, by temporary layouts"
	case s.sparesAMember():
		return "takes writes with any one member away, but not with a whole site down"
	}
	// A code of two groups has five members or more, so all but one make a quorum.
	return "takes writes with any one member away, by temporary layouts, but not with a whole site down"
}

func describeRank(rank int) string {
	if rank == 0 {
		return "none"
	}
	return fmt.Sprintf("rank %d", rank)
}

// describeSizes writes 5+5+4, or 20x5+4 where the groups are many.
func describeSizes(sizes []int) string {
	last := len(sizes) - 1
	switch {
	case len(sizes) <= 4:
		return strings.Trim(strings.ReplaceAll(fmt.Sprint(sizes), " ", "+"), "[]")
	case sizes[last] == sizes[0]:
		return fmt.Sprintf("%dx%d", len(sizes), sizes[0])
	}
	return fmt.Sprintf("%dx%d+%d", last, sizes[0], sizes[last])
}
