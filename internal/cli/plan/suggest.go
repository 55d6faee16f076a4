package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	// minMembers makes the shortest code with two groups.
	minMembers = 5
	// maxPerSite bounds the pools that suggest sizes itself. Longer codes keep
	// getting a little cheaper, but each member adds requests to every object.
	maxPerSite = 5
	// maxSuggestions bounds the list, and so the searches for polynomials.
	maxSuggestions = 8
)

// Needs is what a user asks of suggest.
type Needs struct {
	// Members, if zero, is left to suggest, and a site's members share one bucket.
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

	sites       []string // by position
	shareBucket bool
}

// option is a code and a placement, judged before any polynomial is known.
type option struct {
	params coder.Params
	sites  []int // by position
	// left is how many members remain while the largest site is down.
	left        int
	remoteReads int
}

// Suggest ranks the codes that fit. If none of them keeps its write quorum with a member away, the
// cheapest that does comes last. An error means that the needs are invalid or cannot be met.
func Suggest(needs Needs) ([]Suggestion, error) {
	if err := needs.check(); err != nil {
		return nil, err
	}
	suggestions, err := rankCodes(needs)
	if err != nil {
		return nil, err
	}
	if len(suggestions) == 0 {
		return nil, needs.refusal()
	}
	if slices.ContainsFunc(suggestions, Suggestion.sparesAMember) {
		return suggestions, nil
	}
	// A write must survive one more loss, so it can spare a member only if the code survives two.
	needs.Survive = 2
	sturdier, err := rankCodes(needs)
	if len(sturdier) > 0 {
		suggestions = append(suggestions, sturdier[0])
	}
	return suggestions, err
}

// DefaultRank is that of the cheapest code that keeps its write quorum with a site down, or failing that with a member away. Ranks count from 1.
// Temporary layouts do not count: a code that needs them then may have no redundancy left for what it had stored before.
func DefaultRank(suggestions []Suggestion) int {
	return cmp.Or(firstRank(suggestions, Suggestion.sparesASite), firstRank(suggestions, Suggestion.sparesAMember), 1)
}

// firstRank is 0 if no code is as wanted.
func firstRank(suggestions []Suggestion, wanted func(Suggestion) bool) int {
	return slices.IndexFunc(suggestions, wanted) + 1
}

// WritesWithASiteDown is never true of fewer than three sites, as a write needs most of the members.
func (s Suggestion) WritesWithASiteDown() bool {
	return !slices.ContainsFunc(s.Backends, func(b BackendLoss) bool { return !b.Writable })
}

// sparesASite holds if those writes need no temporary layouts.
func (s Suggestion) sparesASite() bool {
	return s.WritesWithASiteDown() && !slices.ContainsFunc(s.Backends, func(b BackendLoss) bool { return b.Temporary })
}

func (s Suggestion) sparesAMember() bool { return s.WriteQuorum < s.N }

// rankCodes lists codes in the order of compare, and leaves out each that one above it matches in every way.
func rankCodes(needs Needs) ([]Suggestion, error) {
	options := needs.options()
	slices.SortStableFunc(options, compare)
	var kept []option
	var suggestions []Suggestion
	for i := 0; i < len(options); i++ {
		o := options[i]
		if slices.ContainsFunc(kept, o.isMatchedBy) || len(kept) >= maxSuggestions && !o.isFirstOfAKind(kept) {
			continue
		}
		suggestion, err := o.suggestion()
		if err != nil {
			return nil, err
		}
		if needs.Sites > 1 && len(suggestion.FatalBackends()) > 0 {
			// The code has less rank than its groups allow. A smaller k may do.
			for _, smaller := range o.fit(o.params.K-1, needs.Survive) {
				at, _ := slices.BinarySearchFunc(options, smaller, compare)
				options = slices.Insert(options, at, smaller)
			}
			continue
		}
		suggestion.shareBucket = needs.Members == 0
		kept, suggestions = append(kept, o), append(suggestions, suggestion)
	}
	return suggestions, nil
}

// compare puts least storage first, then codes that keep their write quorum with a site down,
// and then those with the fewest remote reads, reads and members.
func compare(a, b option) int {
	return cmp.Or(a.extraStorage(b), a.losesQuorum()-b.losesQuorum(), a.remoteReads-b.remoteReads,
		a.params.R-b.params.R, a.params.N-b.params.N, b.params.Distance()-a.params.Distance())
}

func (o option) isMatchedBy(other option) bool {
	return other.extraStorage(o) <= 0 && other.losesQuorum() <= o.losesQuorum() &&
		other.remoteReads <= o.remoteReads && other.params.R <= o.params.R && other.params.N <= o.params.N
}

// isFirstOfAKind says that nothing listed keeps its write quorum with a site down, or repairs
// inside a site, and that o does. Even a full list has room for those.
func (o option) isFirstOfAKind(listed []option) bool {
	return o.losesQuorum() == 0 && !slices.ContainsFunc(listed, func(l option) bool { return l.losesQuorum() == 0 }) ||
		o.remoteReads == 0 && !slices.ContainsFunc(listed, func(l option) bool { return l.remoteReads == 0 })
}

// extraStorage has the sign of the difference between the two n/k.
func (o option) extraStorage(other option) int {
	return o.params.N*other.params.K - other.params.N*o.params.K
}

// losesQuorum is 1 if there is no write quorum while the largest site is down, and otherwise 0.
func (o option) losesQuorum() int {
	if o.left < pool.WriteQuorum(o.params.N, o.params.Distance()) {
		return 1
	}
	return 0
}

func (n Needs) check() error {
	switch {
	case n.Members == 0 && n.Sites == 1:
		return errors.New("give --sites with two or more, as in --sites 3, or --members, as in --members 14 --survive 6")
	case n.Members != 0 && (n.Members < minMembers || n.Members > coder.MaxLength):
		return fmt.Errorf("members = %d is outside %d to %d; two groups need at least %d", n.Members, minMembers, coder.MaxLength, minMembers)
	case n.Survive < 1:
		return fmt.Errorf("survive = %d is below 1", n.Survive)
	case n.Sites < 1 || n.Sites > cmp.Or(n.Members, coder.MaxLength):
		return fmt.Errorf("sites = %d is outside 1 to %d; each needs a member", n.Sites, cmp.Or(n.Members, coder.MaxLength))
	case n.MaxReads < 0 || n.MaxReads == 1:
		return fmt.Errorf("max-reads = %d is below 2, the least that any code reads", n.MaxReads)
	}
	return nil
}

// mostMembers is the length of the longest code to try.
func (n Needs) mostMembers() int {
	return cmp.Or(n.Members, n.Sites*min(maxPerSite, coder.MaxLength/n.Sites))
}

// shapes lists every n, r and δ that make two groups or more, with the least k.
// One group alone would be Reed–Solomon.
func (n Needs) shapes() []coder.Params {
	var shapes []coder.Params
	for members := cmp.Or(n.Members, n.Sites); members <= n.mostMembers(); members += n.Sites {
		for r := 2; r <= min(members, cmp.Or(n.MaxReads, members)); r++ {
			for delta := 2; r+2*delta-1 <= members; delta++ {
				if p := (coder.Params{R: r, Delta: delta, K: r, N: members}); p.Distance() > 0 {
					shapes = append(shapes, p)
				}
			}
		}
	}
	return shapes
}

// options fits k to every shape and placement.
func (n Needs) options() []option {
	var options []option
	for _, p := range n.shapes() {
		groups := p.Groups()
		for _, sites := range placements(groups, n.Sites) {
			left, rank := afterSiteLoss(groups, p.Delta-1, sites, n.Sites)
			o := option{params: p, sites: sites, left: left, remoteReads: remoteReads(groups, p.Delta-1, sites)}
			options = append(options, o.fit(rank, n.Survive)...)
		}
	}
	return options
}

// fit returns the option with the largest k up to maxK that survives enough and
// keeps a read quorum with a site down, and with the largest that also keeps its write quorum.
func (o option) fit(maxK, survive int) []option {
	var fits []option
	for o.params.K = maxK; o.params.K >= o.params.R; o.params.K-- {
		n, d := o.params.N, o.params.Distance()
		switch {
		case d <= survive:
		case o.losesQuorum() == 0:
			return append(fits, o)
		case len(fits) == 0 && o.left >= pool.ReadQuorum(n, d):
			fits = append(fits, o)
		}
	}
	return fits
}

// placements gives each position a site: a whole group at a time where there are
// enough groups, in even runs, and dealt out in turn. The first keeps repairs inside
// a site, and the last lets local parities stand in for a lost one.
func placements(groups [][]int, sites int) [][]int {
	n := len(slices.Concat(groups...))
	whole, even, dealt := make([]int, n), make([]int, n), make([]int, n)
	i := 0
	for g, group := range manifestOrder(groups) {
		for _, position := range group {
			whole[position], even[position], dealt[position] = g%sites, i*sites/n, i%sites
			i++
		}
	}
	switch {
	case sites == 1:
		return [][]int{whole}
	case len(groups) < sites:
		return [][]int{even, dealt}
	}
	return [][]int{whole, even, dealt}
}

// manifestOrder moves a short group to the end, where people expect it.
// Config.Slots moves it back.
func manifestOrder(groups [][]int) [][]int {
	if len(groups[0]) == len(groups[1]) {
		return groups
	}
	return slices.Concat(groups[1:], groups[:1])
}

// afterSiteLoss returns the fewest members that the loss of one site leaves, and a
// bound on their rank: a group loses a dimension for each member lost beyond its
// spare ones. A lone site is not expected to be lost.
func afterSiteLoss(groups [][]int, spare int, placement []int, sites int) (left, rank int) {
	members, dimensions, inGroup := make([]int, sites), make([]int, sites), make([]int, sites)
	for _, group := range groups {
		clear(inGroup)
		for _, position := range group {
			site := placement[position]
			members[site]++
			if inGroup[site]++; inGroup[site] > spare {
				dimensions[site]++
			}
		}
	}
	left, rank = len(placement), len(placement)-spare*len(groups)
	if sites == 1 {
		return left, rank
	}
	return left - slices.Max(members), rank - slices.Max(dimensions)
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
	s.sites = fn.Map(o.sites, func(site int) string { return fmt.Sprintf("site-%d", site+1) })
	for _, group := range slices.Backward(code.Groups()) {
		s.GroupSizes = append(s.GroupSizes, len(group))
	}
	s.Summary = Summarize(code, s.sites)
	return s, nil
}

// refusal names the most that the members survive, and the fewest that would do.
func (n Needs) refusal() error {
	n.Members = n.mostMembers()
	asked := fmt.Sprintf("no code of %d members survives %s", n.Members, count(n.Survive, "lost member"))
	var nearest []string
	if most := n.mostLosses(); most > 0 {
		nearest = append(nearest, fmt.Sprintf("survive = %d", most))
	} else {
		asked = fmt.Sprintf("no code of %d members keeps a read quorum with one of %d sites lost", n.Members, n.Sites)
	}
	// Every code has k ≥ 2, so it takes two more members than it loses.
	for n.Members = max(n.Members+1, min(n.Survive, coder.MaxLength)+2); n.Members <= coder.MaxLength; n.Members++ {
		if n.mostLosses() >= n.Survive {
			nearest = append(nearest, fmt.Sprintf("members = %d", n.Members))
			break
		}
	}
	return fmt.Errorf("%s; nearest that works: %s", asked, strings.Join(nearest, "; or "))
}

func (n Needs) mostLosses() int {
	losses := 0
	for _, p := range n.shapes() {
		largestSite := (p.N + n.Sites - 1) / n.Sites
		if n.Sites == 1 || p.N-largestSite >= pool.ReadQuorum(p.N, p.Distance()) {
			losses = max(losses, p.Distance()-1)
		}
	}
	return losses
}
