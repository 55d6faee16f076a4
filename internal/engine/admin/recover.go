package admin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/lrcpool/lrcpool/internal/engine/fault"
	"github.com/lrcpool/lrcpool/internal/engine/files"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// Recover reads a pool's manifest from one of its members, in any format. Backends are those of spares and
// members, even leaving ones, and come without keys. given is needed if the pool is encrypted, and must be nil otherwise.
func Recover(ctx context.Context, backend pool.Backend, bucket, prefix string, given *pool.Encryption, options Options) (pool.Config, error) {
	s := newDiscovery(pool.Config{}, options)
	defer s.clients.Close()
	s.add([]pool.Backend{backend}, format.Member{Slot: pool.Slot{Location: pool.Location{Backend: backend.Name, Bucket: bucket, Prefix: prefix}}})
	at := s.sites[0]
	d, err := relisting(func() (*format.Descriptor, error) {
		s.look(ctx, s.sites)
		if at.err != nil {
			return nil, fmt.Errorf("bucket %q: %w", bucket, at.err)
		}
		if len(at.control.Epochs) == 0 {
			return nil, fmt.Errorf("%w: bucket %q has no descriptor under %q; try another member, or give its prefix",
				ErrUninitialised, bucket, prefix+format.ControlDir)
		}
		return newShelf(s.sites, at.control.Epochs[0].Pool, s.options.Members).open(ctx, given)
	})
	if err != nil {
		return pool.Config{}, err
	}
	config := pool.Config{
		Name: d.Name, ID: d.Pool, Code: d.TargetCode().Requested, Groups: d.ManifestGroups(), Spares: d.Spares,
		Grace: d.Grace(), Format: d.Format, Encryption: given,
	}
	// The members record every backend that the pool has ever named, and the keys of some may be long gone.
	inUse := append(fn.Map(d.Members, func(m format.Member) pool.Location { return m.Location }), d.Spares...)
	for _, b := range d.Backends {
		if slices.ContainsFunc(inUse, func(location pool.Location) bool { return location.Backend == b.Name }) {
			config.Backends = append(config.Backends, pool.Backend{Name: b.Name, Endpoint: b.Endpoint, Region: b.Region, VirtualHost: b.VirtualHost})
		}
	}
	return config, nil
}

// OpenReadOnly opens a pool of any format through members that refuse every change. If none has a descriptor it guesses one, and says so.
func OpenReadOnly(ctx context.Context, config pool.Config, options Options) (_ *Admin, guessed bool, _ error) {
	options = ReadOnly(options)
	s := newDiscovery(config, options)
	defer s.clients.Close()
	d, err := s.findOrInitialise(ctx)
	guessed = errors.Is(err, fault.ErrUnavailable) || errors.Is(err, ErrUninitialised)
	if guessed {
		d, err = s.guess(ctx, err)
	}
	if err != nil {
		return nil, false, err
	}
	p, err := s.connect(d)
	if err != nil {
		return nil, false, err
	}
	return New(p, config, options), guessed, nil
}

// guess takes the pool's identity, its format and the members' positions from their names,
// and the code from the manifest. If that is not the pool's, no shard will be right.
func (s *discovery) guess(ctx context.Context, absence error) (*format.Descriptor, error) {
	d, err := firstDescriptor(s.config)
	if err != nil {
		return nil, err
	}
	d.Format = format.Log - 1
	var ids []string
	var holders []*site
	held, codes := map[pool.Location]int{}, map[int]bool{}
	// Spares come last: one that holds data has taken a member's place.
	for _, at := range s.sites {
		name, err := firstData(ctx, at.Bucket(), format.DataPrefix+s.config.ID, files.IsData)
		id, position, ok := parseDataDir(name)
		if err != nil || !ok || !at.isMember() && len(ids) > 0 && id != ids[0] {
			continue
		}
		if position >= len(d.Members) && format.IsData(name) {
			return nil, fmt.Errorf("%w: %s holds position %d, but spec.groups has %d members; list them all", ErrMismatch, at.Location, position, len(d.Members))
		}
		// Blobs and the log sort before all the directories of the older formats.
		if !format.IsData(name) {
			d.Format = format.Log
		}
		if _, _, layout, isBlob := files.ParseBlob(strings.TrimPrefix(name, format.DataDir(id, position))); isBlob && layout.Code != 0 {
			codes[layout.Code] = true
		}
		held[at.Location] = position
		ids, holders = append(ids, id), append(holders, at)
	}
	ids = slices.Compact(slices.Sorted(slices.Values(ids)))
	if len(ids) == 0 {
		return nil, absence
	}
	if len(ids) > 1 {
		return nil, fmt.Errorf("%w: the members hold data of the pools %q and no descriptor; name one in status.poolID", ErrMismatch, ids)
	}
	if len(codes) > 0 || slices.Max(slices.Collect(maps.Values(held))) >= len(d.Members) {
		seatAsListed(d, held, codes)
	} else {
		for _, at := range holders {
			d.Members[held[at.Location]].Location = at.Location
		}
	}
	keyring, err := newShelf(holders, ids[0], s.options.Members).unlock(ctx, s.config.Encryption)
	if err != nil {
		return nil, err
	}
	d.SetKeyring(keyring)
	return d, nil
}

// seatAsListed is for a pool that was reshaped, whose positions do not tell its code's order. The manifest's stands in
// for that, and its code for all that blobs name. If the log can be read, its descriptor takes the place of this one.
func seatAsListed(d *format.Descriptor, held map[pool.Location]int, codes map[int]bool) {
	var taken format.Positions
	var unseated []*format.Member
	for i := range d.Members {
		m := &d.Members[i]
		position, found := held[m.Location]
		if found && !taken.Has(position) {
			m.Position = position
			taken.Add(position)
		} else {
			unseated = append(unseated, m)
		}
	}
	for _, m := range unseated {
		m.Position = 0
		for taken.Has(m.Position) {
			m.Position++
		}
		for _, spare := range d.Spares {
			if position, found := held[spare]; found && !taken.Has(position) {
				m.Location, m.Position = spare, position
			}
		}
		taken.Add(m.Position)
	}
	d.Codes[0].Positions = fn.Map(d.Members, func(m format.Member) int { return m.Position })
	slices.SortFunc(d.Members, func(a, b format.Member) int { return a.Position - b.Position })
	for id := range codes {
		named := d.Codes[0]
		named.ID = id
		d.Codes = append(d.Codes, named)
	}
}

func parseDataDir(name string) (poolID string, position int, ok bool) {
	dir, _, _ := strings.Cut(strings.TrimPrefix(name, format.DataPrefix), "/")
	poolID, digits, _ := strings.Cut(dir, "-")
	number, err := strconv.ParseUint(digits, 10, 16)
	return poolID, int(number), err == nil && number < format.MaxPositions
}

// firstData returns the first name with a prefix that matches, or "".
func firstData(ctx context.Context, bucket member.Bucket, prefix string, match func(string) bool) (name string, _ error) {
	err := member.EachPage(ctx, bucket, prefix, func(page member.Page) (bool, error) {
		if i := slices.IndexFunc(page.Entries, func(entry member.Entry) bool { return match(entry.Name) }); i >= 0 {
			name = page.Entries[i].Name
		}
		return name == "", nil
	})
	return name, err
}
