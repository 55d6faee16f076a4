package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sort"
	"strings"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	// minMembers makes the shortest code with two groups.
	minMembers = 5
	// maxSuggestions bounds the list, and so the searches for polynomials.
	maxSuggestions = 8
)

// Needs is what a user asks of suggest.
type Needs struct {
	Members int
	// Survive is how many lost members must always be survived.
	Survive int
	// Sites is how many backends share the members. With two or more, the loss of
	// any one must be survived too.
	Sites int
	// MaxReads, unless zero, bounds the reads per repair.
	MaxReads int
}

// Suggestion is a code that fits, placed on the sites.
type Suggestion struct {
	Summary
	GroupSizes []int `json:"groupSizes"`
	// RemoteRepairReads is how many of a repair's reads may leave its site.
	RemoteRepairReads int `json:"remoteRepairReads"`

	sites []string // by position
}

// option is a code and a placement, judged before any polynomial is known.
type option struct {
	params coder.Params
	sites  []int // by position
	d      int
	// writesStop is 1 if writes stop while the largest site is down.
	writesStop  int
	remoteReads int
}

// Suggest ranks the codes that fit: least storage first, then those that take
// writes with a site down, then by reads between sites and by all reads per
// repair. It leaves out a code that one above it matches in all of these. An
// error means that the needs are invalid or cannot be met.
func Suggest(needs Needs) ([]Suggestion, error) {
	if err := needs.check(); err != nil {
		return nil, err
	}
	options := needs.options()
	if len(options) == 0 {
		return nil, needs.refusal()
	}
	slices.SortStableFunc(options, func(a, b option) int {
		return cmp.Or(b.params.K-a.params.K, a.writesStop-b.writesStop, a.remoteReads-b.remoteReads, a.params.R-b.params.R, b.d-a.d)
	})
	var kept []option
	var suggestions []Suggestion
	for _, o := range options {
		if len(kept) == maxSuggestions || slices.ContainsFunc(kept, o.isMatchedBy) {
			continue
		}
		suggestion, err := o.suggestion()
		if err != nil {
			return nil, err
		}
		kept, suggestions = append(kept, o), append(suggestions, suggestion)
	}
	return suggestions, nil
}

func (n Needs) check() error {
	switch {
	case n.Members < minMembers || n.Members > coder.MaxLength:
		return fmt.Errorf("members = %d is outside %d to %d; two groups need at least %d", n.Members, minMembers, coder.MaxLength, minMembers)
	case n.Survive < 1:
		return fmt.Errorf("survive = %d is below 1", n.Survive)
	case n.Sites < 1 || n.Sites > n.Members:
		return fmt.Errorf("sites = %d is outside 1 to %d, the number of members", n.Sites, n.Members)
	case n.MaxReads < 0 || n.MaxReads == 1:
		return fmt.Errorf("max-reads = %d is below 2, the least that any code reads", n.MaxReads)
	}
	return nil
}

// shapes lists every r and δ that cut the members into two groups or more, with
// the least k. One group alone would be Reed–Solomon.
func (n Needs) shapes() []coder.Params {
	var shapes []coder.Params
	for r := 2; r <= min(n.Members, cmp.Or(n.MaxReads, n.Members)); r++ {
		for delta := 2; r+2*delta-1 <= n.Members; delta++ {
			if p := (coder.Params{R: r, Delta: delta, K: r, N: n.Members}); p.Distance() > 0 {
				shapes = append(shapes, p)
			}
		}
	}
	return shapes
}

// options gives each shape and placement the largest k that survives enough.
func (n Needs) options() []option {
	var options []option
	for _, p := range n.shapes() {
		groups := p.Groups()
		for _, sites := range placements(groups, n.Sites) {
			siteLoss := largestSite(sites, n.Sites)
			// The distance falls as k grows, and is 0 past the largest k.
			enough := sort.Search(p.N, func(extra int) bool {
				p.K = p.R + extra
				return p.Distance() <= max(n.Survive, siteLoss)
			})
			if enough == 0 {
				continue
			}
			p.K = p.R + enough - 1
			o := option{params: p, sites: sites, d: p.Distance(), remoteReads: remoteReads(groups, p.Delta-1, sites)}
			if p.N-siteLoss < pool.WriteQuorum(p.N, o.d) {
				o.writesStop = 1
			}
			options = append(options, o)
		}
	}
	return options
}

// placements gives each position a site: in even runs, and also a whole group at
// a time where there are enough groups.
func placements(groups [][]int, sites int) [][]int {
	order := manifestOrder(groups)
	positions := slices.Concat(order...)
	even, whole := make([]int, len(positions)), make([]int, len(positions))
	for i, position := range positions {
		even[position] = i * sites / len(positions)
	}
	if len(groups) < sites || sites == 1 {
		return [][]int{even}
	}
	for i, group := range order {
		for _, position := range group {
			whole[position] = i % sites
		}
	}
	return [][]int{whole, even}
}

// manifestOrder moves a short group to the end, where people expect it.
// Config.Slots moves it back.
func manifestOrder(groups [][]int) [][]int {
	if len(groups[0]) == len(groups[1]) {
		return groups
	}
	return slices.Concat(groups[1:], groups[:1])
}

// largestSite is the most members that losing a site takes. A lone site is not
// expected to be lost.
func largestSite(placement []int, sites int) int {
	if sites == 1 {
		return 0
	}
	members := make([]int, sites)
	for _, site := range placement {
		members[site]++
	}
	return slices.Max(members)
}

func (o option) isMatchedBy(other option) bool {
	return other.params.K >= o.params.K && other.writesStop <= o.writesStop &&
		other.remoteReads <= o.remoteReads && other.params.R <= o.params.R
}

// suggestion finds the option's code over GF(256), or else the nearest field.
func (o option) suggestion() (Suggestion, error) {
	code, err := resolve(o.params)
	if refusal, ok := errors.AsType[*coder.Refusal](err); ok {
		if i := slices.IndexFunc(refusal.Nearest, func(p coder.Params) bool { return p.N == o.params.N }); i >= 0 {
			code, err = resolve(refusal.Nearest[i])
		}
	}
	if err != nil {
		return Suggestion{}, err
	}
	s := Suggestion{RemoteRepairReads: o.remoteReads}
	for _, site := range o.sites {
		s.sites = append(s.sites, fmt.Sprintf("site-%d", site+1))
	}
	for _, group := range slices.Backward(code.Groups()) {
		s.GroupSizes = append(s.GroupSizes, len(group))
	}
	s.Summary = Summarize(code, s.sites)
	return s, nil
}

// refusal names the most that the members survive, and the fewest that would do.
func (n Needs) refusal() error {
	most := func(n Needs) int {
		losses := 0
		for _, p := range n.shapes() {
			if losses < p.Distance()-1 && (n.Sites == 1 || (n.Members+n.Sites-1)/n.Sites < p.Distance()) {
				losses = p.Distance() - 1
			}
		}
		return losses
	}
	asked := fmt.Sprintf("no code of %d members survives %s", n.Members, count(n.Survive, "lost member"))
	if n.Sites > 1 {
		asked += fmt.Sprintf(", and also the loss of one of %d sites", n.Sites)
	}
	var nearest []string
	if losses := most(n); losses > 0 {
		nearest = append(nearest, fmt.Sprintf("survive = %d", losses))
	}
	more := n
	// Every code has k ≥ 2, so it takes two more members than it loses.
	for more.Members = max(n.Members+1, min(n.Survive, coder.MaxLength)+2); more.Members <= coder.MaxLength; more.Members++ {
		if most(more) >= n.Survive {
			nearest = append(nearest, fmt.Sprintf("members = %d", more.Members))
			break
		}
	}
	if len(nearest) == 0 {
		nearest = append(nearest, "sites = 1 with survive = 2")
	}
	return fmt.Errorf("%s; nearest that works: %s", asked, strings.Join(nearest, "; or "))
}
