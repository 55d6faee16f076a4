// Package admin looks after a pool's members: it finds or initialises a pool, joins empty members, edits
// the descriptor, reports health and destroys. It refuses with ErrUnsafeEdit what would endanger data.
package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

var (
	// ErrUninitialised means that no member that answered holds a pool.
	ErrUninitialised = errors.New("the pool is not initialised")
	// ErrMismatch means that the manifest contradicts what the members hold.
	ErrMismatch = errors.New("the manifest does not match the members")
	// ErrUnsafeEdit is a change of members that was not carried out.
	ErrUnsafeEdit = errors.New("the edit is not safe")
	// ErrOldFormat is a pool that must be imported before it can be opened.
	ErrOldFormat = errors.New("the pool has an older format")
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

// Options say how a pool is opened. The zero value suits a job on a pool that exists.
type Options struct {
	engine.Options
	// Initialise makes a new pool if all the members are empty.
	Initialise bool
	// Admit, if set, is called once the buckets of a new pool exist, and before anything is written to them. It may refuse them.
	Admit func() error
}

// Admin is an open pool, with what looks after its members. It is safe for concurrent use.
type Admin struct {
	*engine.Engine
	// manifest is as it was given, or last put in force. The pool has the backends as they are now.
	manifest atomic.Pointer[pool.Config]
}

// New does no I/O. The pool has been made with options.Members.
func New(p *members.Pool, config pool.Config, options Options) *Admin {
	a := &Admin{Engine: engine.New(p, options.Options)}
	a.manifest.Store(&config)
	return a
}

// Open is OpenAsItIs that fails with ErrOldFormat for a pool that has no log.
func Open(ctx context.Context, config pool.Config, options Options) (*Admin, error) {
	a, older, err := OpenAsItIs(ctx, config, options)
	if older {
		return nil, errors.Join(fmt.Errorf("%w: it has yet to be imported into format %d", ErrOldFormat, format.Log), a.Close(ctx))
	}
	return a, err
}

// OpenAsItIs finds the pool on the manifest's members, or makes it if the options say so. It does not read the log, so one
// member is enough. A pool is older, and has no log to use, in formats 1 and 2 and until their import has begun one.
func OpenAsItIs(ctx context.Context, config pool.Config, options Options) (_ *Admin, older bool, _ error) {
	if err := checkFormat(config); err != nil {
		return nil, false, err
	}
	p, err := Discover(ctx, config, options)
	if err != nil {
		return nil, false, err
	}
	d := p.Newest().Descriptor
	a := New(p, config, options)
	if hasLog(d) {
		a.finishInitialising()
	}
	return a, !hasLog(d), nil
}

// finishInitialising hands out the descriptor to members that an initialiser did not live
// to give it to. Otherwise the loss of the few that have it would leave data that nothing describes.
func (a *Admin) finishInitialising() {
	set := a.Pool.Newest()
	if set.Descriptor.Epoch > 1 {
		return
	}
	for _, m := range set.Members {
		if status := m.Status(); status.Witness && len(status.Control.Epochs) == 0 {
			a.Pool.Go(func(lifetime context.Context) { _ = publishTo(lifetime, m, set.Descriptor, true) }) // the next process tries again
		}
	}
}

// ID is the pool's identity.
func (a *Admin) ID() string { return a.Pool.Keyring.Pool }

// Code is that of new blobs. It goes by the members' positions.
func (a *Admin) Code() *coder.Code { return a.Pool.Newest().Target.Code }

// Config is the manifest with the shape, the members and settings that this process last saw in force. It makes no request.
func (a *Admin) Config() pool.Config {
	d, config := a.Pool.Newest().Descriptor, *a.manifest.Load()
	config.ID, config.Groups, config.Grace, config.Format = d.Pool, d.ManifestGroups(), d.Grace(), d.Format
	if codeDifference(d.TargetCode(), config.Code) != "" {
		config.Code = d.TargetCode().Requested
	}
	config.Backends = a.Pool.Backends()
	config.Spares = d.Unused(config.Spares)
	return config
}

// SetBackends takes new keys, CAs and backends into use. It changes nothing if one of them is invalid.
func (a *Admin) SetBackends(backends []pool.Backend) error { return a.Pool.SetBackends(backends) }

// everywhere returns the members in service, and then every other bucket that may have files of the pool. Besides
// the former members those are the spares and whatever the manifest lists, which an edit that was given up may have joined.
func (a *Admin) everywhere(voters members.Voters) []*members.Member {
	all, d := voters.Members(), voters.Newest().Descriptor
	add := func(location pool.Location) {
		if !slices.ContainsFunc(all, func(m *members.Member) bool { return m.Location == location }) {
			all = append(all, members.Unplaced(format.Member{Slot: pool.Slot{Location: location}}, a.Pool.Connect(location)))
		}
	}
	for _, m := range d.Retired {
		add(m.Location)
	}
	for _, spare := range d.Spares {
		add(spare)
	}
	for _, slot := range listed(*a.manifest.Load()) {
		add(slot.Location)
	}
	return all
}

// listed returns a manifest's members and then its spares, which have no group.
func listed(config pool.Config) []pool.Slot {
	return append(config.Slots(), fn.Map(config.Spares, func(spare pool.Location) pool.Slot { return pool.Slot{Location: spare} })...)
}
