package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A site is a location that is looked at before there is a pool to check it against.
type site struct {
	*members.Member
	endpoint string
	// These are from its last listing.
	asked   members.Instant
	control format.Control
	err     error
}

func (at *site) isMember() bool { return at.Group != "" }

func bucketsOf(sites []*site) []*members.Member {
	return fn.Map(sites, func(at *site) *members.Member { return at.Member })
}

// A discovery is the search for a manifest's pool.
type discovery struct {
	config  pool.Config
	options Options
	clients *member.Clients
	// sites are the manifest's members, its spares, and then any members that only a descriptor has named.
	sites []*site
}

// newDiscovery does no I/O. The caller closes its clients.
func newDiscovery(config pool.Config, options Options) *discovery {
	options.Members = options.Members.WithDefaults()
	if options.Admit != nil {
		options.Admit = sync.OnceValue(options.Admit) // not again for each contest
	}
	s := &discovery{config: config, options: options, clients: members.NewClients(options.Members)}
	for position, slot := range listed(config) {
		s.add(config.Backends, format.Member{Position: position, Slot: slot})
	}
	return s
}

func (s *discovery) add(backends []pool.Backend, m format.Member) {
	bucket := s.clients.Bucket(backends, m.Location)
	s.sites = append(s.sites, &site{Member: members.Unplaced(m, bucket), endpoint: endpointOf(backends, m.Location)})
}

// siteOf returns nil unless the location has been added at its endpoint among the backends.
func (s *discovery) siteOf(backends []pool.Backend, location pool.Location) *site {
	for _, at := range s.sites {
		if at.Location == location && at.endpoint == endpointOf(backends, location) {
			return at
		}
	}
	return nil
}

func endpointOf(backends []pool.Backend, location pool.Location) string {
	for _, backend := range backends {
		if backend.Name == location.Backend {
			return backend.Endpoint
		}
	}
	return ""
}

// members are the manifest's, by position.
func (s *discovery) members() []*site { return s.sites[:len(s.config.Slots())] }

// Discover finds the pool on the manifest's members, in any format, or makes it if the options say so. It
// takes two round trips if the manifest is up to date, and every member has been checked when it returns.
func Discover(ctx context.Context, config pool.Config, options Options) (*members.Pool, error) {
	s := newDiscovery(config, options)
	defer s.clients.Close()
	d, err := s.findOrInitialise(ctx)
	if err != nil {
		return nil, err
	}
	return s.connect(d)
}

// findOrInitialise fails with an OpenError.
func (s *discovery) findOrInitialise(ctx context.Context) (*format.Descriptor, error) {
	for attempt := 0; ; attempt++ {
		d, err := relisting(func() (*format.Descriptor, error) { return s.find(ctx) })
		if errors.Is(err, ErrUninitialised) && s.options.Initialise {
			d, err = s.initialise(ctx)
		}
		if err == nil {
			return d, nil
		}
		if errors.Is(err, errContested) {
			err = backOff(ctx, attempt)
		}
		if err != nil {
			return nil, s.explain(cmp.Or(ctx.Err(), err))
		}
	}
}

// relisting repeats a read that lists descriptors and then misses one. Whoever removed that has left a newer one.
func relisting[T any](read func() (T, error)) (T, error) {
	const attempts = 3
	for attempt := 1; ; attempt++ {
		result, err := read()
		if attempt == attempts || !errors.Is(err, member.ErrNotFound) {
			return result, err
		}
	}
}

func (s *discovery) find(ctx context.Context) (*format.Descriptor, error) {
	s.look(ctx, s.sites)
	d, err := s.elect(ctx)
	if d == nil {
		return nil, cmp.Or(err, s.absence())
	}
	// An outdated manifest lacks members, and those may know of yet others.
	for s.lookFurther(ctx, d) {
		d, err = newShelf(s.sites, d.Pool, s.options.Members).newest(ctx, d.Keyring())
		if err != nil {
			return nil, err
		}
	}
	return d, ctx.Err()
}

// look lists the sites' control directories. Once most have shown a descriptor, it waits only a little for the others.
func (s *discovery) look(ctx context.Context, sites []*site) {
	for _, at := range sites {
		// One that is still marked as down from an earlier look, if only for having had no bucket, would not be waited for.
		at.Member = members.Unplaced(at.Member.Member, at.Bucket())
	}
	asked := members.InstantAt(s.options.Members.Now())
	listings := members.Everyone(ctx, bucketsOf(sites), members.Any(len(sites)/2+1), s.options.Members.Patience,
		func(ctx context.Context, m *members.Member) (format.Control, error) {
			control, err := members.ListControl(ctx, m.Bucket())
			if err == nil && len(control.Epochs) == 0 {
				return control, fault.ErrNotCounted
			}
			return control, err
		})
	for i, at := range sites {
		at.asked, at.control, at.err = asked, listings[i].Value, listings[i].Err
		if errors.Is(at.err, fault.ErrNotCounted) {
			at.err = nil
		}
	}
}

// lookFurther looks at those of a descriptor's members that are not among the sites, and reports whether one has another descriptor.
func (s *discovery) lookFurther(ctx context.Context, d *format.Descriptor) bool {
	known := len(s.sites)
	backends := d.BackendsInForce(s.config.Backends, s.options.Members.RecordedEndpoints)
	for _, m := range d.Members {
		if s.siteOf(backends, m.Location) == nil {
			s.add(backends, m)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*s.options.Members.Patience)
	defer cancel()
	s.look(ctx, s.sites[known:])
	return slices.ContainsFunc(s.sites[known:], func(at *site) bool {
		return slices.ContainsFunc(at.control.Epochs, func(mark format.EpochMark) bool { return mark.Pool == d.Pool && mark != d.Mark() })
	})
}

// connect makes the pool, and lets each site's listing stand for its first check.
func (s *discovery) connect(d *format.Descriptor) (*members.Pool, error) {
	p, err := members.New(s.config.Backends, d, s.options.Members)
	if err != nil {
		return nil, err
	}
	backends := p.Backends()
	for _, m := range p.Newest().Members {
		if at := s.siteOf(backends, m.Location); at != nil {
			p.Learn(m, at.asked, at.control, at.err)
		}
	}
	return p, nil
}

// elect picks the pool that most sites hold. It returns nil if they hold none.
func (s *discovery) elect(ctx context.Context) (*format.Descriptor, error) {
	holders := map[string][]*site{}
	for _, at := range s.sites {
		for _, mark := range at.control.Epochs {
			wanted := s.config.ID == "" || s.config.ID == mark.Pool
			if wanted && !slices.Contains(holders[mark.Pool], at) {
				holders[mark.Pool] = append(holders[mark.Pool], at)
			}
		}
	}
	ids := slices.SortedFunc(maps.Keys(holders), func(a, b string) int { return len(holders[b]) - len(holders[a]) })
	if len(ids) == 0 {
		return nil, nil
	}
	id := ids[0]
	onMembers := func(id string) bool { return slices.ContainsFunc(holders[id], (*site).isMember) }
	if len(ids) > 1 && len(holders[ids[1]]) == len(holders[id]) && (onMembers(id) || onMembers(ids[1])) {
		return nil, fmt.Errorf("%w: as many members hold pool %s as pool %s; list the members of one", ErrMismatch, id, ids[1])
	}
	d, err := newShelf(holders[id], id, s.options.Members).open(ctx, s.config.Encryption)
	if err == nil && s.config.ID == "" && !describes(d, s.config) {
		err = fmt.Errorf("%w: %s belongs to pool %q (%s), which has other members; "+
			"name empty buckets or prefixes, or get that pool's manifest with lrcpool recover; "+
			"to move that pool to these members, give its manifest to lrcpool reshape as --from",
			ErrMismatch, holders[id][0].Location, d.Name, d.Pool)
	}
	// A spare may serve another pool by now, which is no concern until it is needed.
	if errors.Is(err, ErrMismatch) && s.config.ID == "" && !onMembers(id) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

// describes reports whether the manifest is this pool's, however outdated or
// edited: a replacement leaves at least a third of the members in place, and a reshape that keeps fewer is given the old manifest too.
func describes(d *format.Descriptor, config pool.Config) bool {
	slots := config.Slots()
	known := fn.Filter(slots, func(slot pool.Slot) bool { return len(d.Unused([]pool.Location{slot.Location})) == 0 })
	return 3*len(known) >= min(len(slots), len(d.Members))
}

// absence explains why no descriptor of the pool was found.
func (s *discovery) absence() error {
	for _, at := range s.members() {
		if at.err != nil && !errors.Is(at.err, member.ErrNoBucket) {
			return fmt.Errorf("%w: no member that answers holds the pool, and %s does not answer: %w", fault.ErrUnavailable, at.Location, at.err)
		}
	}
	if s.config.ID != "" {
		return fmt.Errorf("%w: no member holds pool %s; check the endpoints and buckets, move it here with lrcpool reshape --from, or remove status.poolID to start an empty pool",
			fault.ErrUnavailable, s.config.ID)
	}
	return ErrUninitialised
}

func (s *discovery) explain(failure error) *OpenError {
	explained := &OpenError{Err: failure}
	for position, at := range s.members() {
		status := members.Status{Err: at.err, Foreign: at.control.Foreignness("", position)}
		if at.control.Newest(s.config.ID).Epoch > 0 {
			explained.Found = true
			status.Foreign = "it holds this pool, which cannot be opened: " + failure.Error()
		}
		explained.Members = append(explained.Members, Describe(position, at.Slot, status))
	}
	return explained
}

// errContested means that someone else is writing a descriptor; look again.
var errContested = fmt.Errorf("%w: another process is changing the pool's members", fault.ErrUnavailable)

// maxContests is enough attempts to outlast the claim of a process that died.
const maxContests = 60

// backOff waits before the next attempt of a contest, or fails if there have been enough.
func backOff(ctx context.Context, attempt int) error {
	if attempt >= maxContests {
		return errContested
	}
	most := 100 * time.Millisecond << min(attempt, 4)
	return fn.Sleep(ctx, most/4+time.Duration(format.Random64()%uint64(most)))
}
