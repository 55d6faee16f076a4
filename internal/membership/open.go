// Package membership looks after the set of members: it finds or initialises a pool, joins
// empty members, edits the descriptor, reports health and destroys. It refuses with
// ErrUnsafeEdit what would endanger data.
package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/notes"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
	"github.com/lrcpool/lrcpool/internal/register"
)

// Admin looks after the members of an open pool. It is safe for concurrent use.
type Admin struct {
	// InPack, if set, returns the objects whose bytes are in the pack with a directory.
	InPack func(context.Context, format.Dir) ([]format.Key, error)

	pool      *quorum.Pool
	registers *register.Registers
	audited   atomic.Pointer[auditEnd]
	upkeep    *notes.Reader
}

func NewAdmin(rs *register.Registers) *Admin {
	return &Admin{pool: rs.Pool, registers: rs, upkeep: notes.NewReader(rs.Pool)}
}

var (
	// ErrUninitialised means that no member that answered holds a pool.
	ErrUninitialised = errors.New("the pool is not initialised")
	// ErrMismatch means that the manifest contradicts what the members hold.
	ErrMismatch = errors.New("the manifest does not match the members")
	// ErrUnsafeEdit is a change of members that was not carried out.
	ErrUnsafeEdit = errors.New("the edit is not safe")
)

// OpenError is a pool that could not be opened, with what each member showed.
type OpenError struct {
	Members []MemberHealth
	// Found is set if a member has a descriptor of the pool that the manifest's ID names.
	Found bool
	Err   error
}

func (e *OpenError) Error() string { return e.Err.Error() }

func (e *OpenError) Unwrap() error { return e.Err }

// Open finds the pool on the manifest's members, or makes it if the options say so.
func Open(ctx context.Context, config pool.Config, options quorum.Options) (*register.Registers, error) {
	options = options.WithDefaults()
	d, fork, err := discover(ctx, config, options)
	if err != nil {
		return nil, err
	}
	if err := checkCode(d, config.Code); err != nil {
		return nil, err
	}
	rs, err := register.New(config, d, options)
	if err != nil {
		return nil, err
	}
	rs.Pool.ReportFork(fork)
	_, statuses := rs.Pool.Refresh(ctx, options.Patience)
	if i := slices.IndexFunc(statuses, func(st quorum.Status) bool { return errors.Is(st.Err, format.ErrFormat) }); i >= 0 {
		err = statuses[i].Err
	}
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return nil, errors.Join(err, rs.Pool.Close(ctx))
	}
	return rs, nil
}

// A site is a location that is looked at before there is a pool to check it against.
type site struct {
	pool.Slot
	bucket  member.Bucket
	control format.Control
	err     error
}

// discover also describes a fork, if the sites show one.
func discover(ctx context.Context, config pool.Config, options quorum.Options) (*format.Descriptor, string, error) {
	clients := quorum.NewClients(options)
	defer clients.Close()
	slots := append(config.Slots(), fn.Map(config.Spares, func(spare pool.Location) pool.Slot { return pool.Slot{Location: spare} })...)
	sites := fn.Map(slots, func(slot pool.Slot) site {
		return site{Slot: slot, bucket: clients.Bucket(config.Backends, slot.Location)}
	})
	members := sites[:len(sites)-len(config.Spares)]
	if options.Admit != nil {
		options.Admit = sync.OnceValue(options.Admit) // not again for each contest
	}
	for attempt := 0; ; attempt++ {
		var d *format.Descriptor
		var fork string
		err := quorum.Relisting(func() (err error) {
			look(ctx, sites, options.Patience)
			d, fork, err = elect(ctx, config, sites)
			return err
		})
		if d == nil && err == nil {
			err = absence(config, members)
		}
		if errors.Is(err, ErrUninitialised) && options.Initialise {
			d, err = initialise(ctx, config, members, options)
		}
		if errors.Is(err, errContested) {
			if err = backOff(ctx, attempt); err == nil {
				continue
			}
		}
		if err != nil {
			found := slices.ContainsFunc(members, func(at site) bool { return at.control.Newest(config.ID).Epoch > 0 })
			return nil, "", &OpenError{Members: describeSites(members, config.ID, err), Found: found, Err: cmp.Or(ctx.Err(), err)}
		}
		return d, fork, nil
	}
}

// look lists every site's control directory. Once most sites have shown a
// descriptor, it waits only patience for the others.
func look(ctx context.Context, sites []site, patience time.Duration) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan int, len(sites))
	for i := range sites {
		go func() {
			at := &sites[i]
			at.err = quorum.Retrying(ctx, new(quorum.Member), func() (err error) {
				at.control, err = quorum.ListControl(ctx, at.bucket)
				return err
			})
			done <- i
		}()
	}
	active := 0
	for range sites {
		if len(sites[<-done].control.Epochs) == 0 {
			continue
		}
		if active++; active == len(sites)/2+1 {
			defer time.AfterFunc(patience, cancel).Stop()
		}
	}
}

// elect picks the pool that most sites hold. It returns nil if they hold none.
func elect(ctx context.Context, config pool.Config, sites []site) (*format.Descriptor, string, error) {
	holders := map[string][]site{}
	for _, at := range sites {
		seen := map[string]bool{}
		for _, mark := range at.control.Epochs {
			// A spare may serve another pool by now, which is no concern until it is needed.
			if !seen[mark.Pool] && (config.ID == "" || config.ID == mark.Pool) {
				seen[mark.Pool], holders[mark.Pool] = true, append(holders[mark.Pool], at)
			}
		}
	}
	ids := slices.SortedFunc(maps.Keys(holders), func(a, b string) int { return len(holders[b]) - len(holders[a]) })
	if len(ids) == 0 {
		return nil, "", nil
	}
	id := ids[0]
	isMember := func(at site) bool { return at.Group != "" }
	if len(ids) > 1 && len(holders[ids[1]]) == len(holders[id]) && slices.ContainsFunc(slices.Concat(holders[id], holders[ids[1]]), isMember) {
		return nil, "", fmt.Errorf("%w: as many members hold pool %s as pool %s; list the members of one", ErrMismatch, id, ids[1])
	}
	d, fork, err := newestDescriptor(ctx, holders[id], id, config.Encryption)
	if errors.Is(err, ErrMismatch) && config.ID == "" && !slices.ContainsFunc(holders[id], isMember) {
		return nil, "", nil // a spare serves a pool with other keys
	} else if err != nil {
		return nil, "", err
	}
	if config.ID == "" && !describes(d, config) {
		if !slices.ContainsFunc(holders[id], isMember) {
			return nil, "", nil
		}
		return nil, "", fmt.Errorf("%w: %s belongs to pool %q (%s), which has other members; "+
			"name empty buckets or prefixes, or get that pool's manifest with lrcpool recover",
			ErrMismatch, holders[id][0].Location, d.Name, d.Pool)
	}
	return d, fork, nil
}

// newestDescriptor returns the descriptor that no other on the sites supersedes.
// Of several it takes the one that most of them hold.
func newestDescriptor(ctx context.Context, sites []site, poolID string, given *pool.Encryption) (best *format.Descriptor, fork string, err error) {
	keyring, err := unlock(ctx, sites, poolID, given)
	if err != nil {
		return nil, "", err
	}
	var all []*format.Descriptor
	var failure error
	holders, fetched := map[format.EpochMark]int{}, map[format.EpochMark]bool{}
	for _, at := range sites {
		for _, mark := range at.control.Epochs {
			if holders[mark]++; mark.Pool != poolID || fetched[mark] {
				continue
			}
			// One copy with a flipped digit must not pass for a newer format, so all are tried.
			if d, err := quorum.GetDescriptor(ctx, at.bucket, keyring, mark); err == nil {
				all, fetched[mark] = append(all, d), true
			} else if errors.Is(err, format.ErrFormat) || !errors.Is(failure, format.ErrFormat) && !errors.Is(failure, member.ErrNotFound) {
				// The caller acts on those two, so no other member's failure may hide them.
				failure = fmt.Errorf("%s: %w", at.Location, err)
			}
		}
	}
	if len(all) == 0 && errors.Is(failure, format.ErrFormat) {
		return nil, "", failure
	} else if len(all) == 0 {
		return nil, "", fmt.Errorf("%w: no copy of the descriptor can be read: %w", quorum.ErrUnavailable, failure)
	}
	best = slices.MaxFunc(format.Unsuperseded(all), func(a, b *format.Descriptor) int {
		return cmp.Or(holders[a.Mark()]-holders[b.Mark()], format.CompareEpochs(a, b))
	})
	for _, d := range all {
		fork = cmp.Or(fork, best.DescribeFork(d))
	}
	return best, fork, nil
}

// describes reports whether the manifest is this pool's, however outdated or
// edited: an edit must leave a read quorum, and so at least a third, in place.
func describes(d *format.Descriptor, config pool.Config) bool {
	slots := config.Slots()
	known := fn.Filter(slots, func(slot pool.Slot) bool { return len(d.Unused([]pool.Location{slot.Location})) == 0 })
	return 3*len(known) >= len(slots)
}

// absence explains why no descriptor of the pool was found.
func absence(config pool.Config, members []site) error {
	for _, at := range members {
		if at.err != nil && !errors.Is(at.err, member.ErrNoBucket) {
			return fmt.Errorf("%w: no member that answers holds the pool, and %s does not answer: %w", quorum.ErrUnavailable, at.Location, at.err)
		}
	}
	if config.ID != "" {
		return fmt.Errorf("%w: no member holds pool %s; check the endpoints and buckets, or remove status.poolID to start an empty pool",
			quorum.ErrUnavailable, config.ID)
	}
	return ErrUninitialised
}

func describeSites(members []site, poolID string, failure error) []MemberHealth {
	health := make([]MemberHealth, len(members))
	for position, at := range members {
		st := quorum.Status{Err: at.err, Foreign: at.control.Foreignness("", position)}
		if at.control.Newest(poolID).Epoch > 0 {
			st.Foreign = "it holds this pool, which cannot be opened: " + failure.Error()
		}
		health[position] = Describe(position, at.Slot, st)
	}
	return health
}

// Recover reads a pool's manifest from one of its members. Backends come without keys.
// given is needed if the pool is encrypted, and must be nil otherwise.
func Recover(ctx context.Context, backend pool.Backend, bucket, prefix string, given *pool.Encryption, options quorum.Options) (pool.Config, error) {
	options = options.WithDefaults()
	clients := quorum.NewClients(options)
	defer clients.Close()
	location := pool.Location{Backend: backend.Name, Bucket: bucket, Prefix: prefix}
	sites := []site{{Slot: pool.Slot{Location: location}, bucket: clients.Bucket([]pool.Backend{backend}, location)}}
	var d *format.Descriptor
	err := quorum.Relisting(func() (err error) {
		if look(ctx, sites, options.Timeout); sites[0].err != nil {
			return fmt.Errorf("bucket %q: %w", bucket, sites[0].err)
		}
		if len(sites[0].control.Epochs) == 0 {
			return fmt.Errorf("%w: bucket %q has no descriptor under %q; try another member, or give its prefix",
				ErrUninitialised, bucket, prefix+format.ControlDir)
		}
		d, _, err = newestDescriptor(ctx, sites, sites[0].control.Epochs[0].Pool, given)
		return err
	})
	if err != nil {
		return pool.Config{}, err
	}
	config := pool.Config{Name: d.Name, ID: d.Pool, Code: d.Codes[0].Requested, Groups: d.ManifestGroups(), Spares: d.Spares, Grace: d.Grace(), Format: d.Format}
	config.Encryption = given
	for _, b := range d.Backends {
		config.Backends = append(config.Backends, pool.Backend{Name: b.Name, Endpoint: b.Endpoint, Region: b.Region})
	}
	return config, nil
}
