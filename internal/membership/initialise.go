package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/format"
	"github.com/lrcpool/lrcpool/internal/member"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/quorum"
)

// errContested means that someone else is writing a descriptor; look again.
var errContested = fmt.Errorf("%w: another process is changing the pool's members", quorum.ErrUnavailable)

// maxContests is enough attempts to outlast the claim of a process that died.
const maxContests = 60

func backOff(ctx context.Context, attempt int) error {
	if attempt >= maxContests {
		return errContested
	}
	most := 100 * time.Millisecond << min(attempt, 4)
	return fn.Sleep(ctx, most/4+time.Duration(format.Random64()%uint64(most)))
}

// rivalry looks at one member's claims after ours was written. Ages are by the
// member's own clock, and a claim older than lease has been abandoned.
func rivalry(c format.Control, ours format.ClaimMark, lease time.Duration) error {
	own := slices.IndexFunc(c.Claims, func(m format.ClaimMark) bool { return m.Name() == ours.Name() })
	if own < 0 {
		return errContested
	}
	for _, other := range c.Claims {
		switch {
		case other.ID == ours.ID && other.Position != ours.Position:
			return fmt.Errorf("%w: positions %d and %d are the same bucket; give each member its own bucket or prefix",
				ErrMismatch, ours.Position, other.Position)
		case other.ID != ours.ID && c.Claims[own].Written.Sub(other.Written) <= lease:
			return errContested
		}
	}
	return nil
}

// initialise makes a pool of empty members. It claims all of them, and only an
// uncontested claim goes on. Every member is marked complete before any gets
// the descriptor, so from then on a member without marks is one that was wiped.
func initialise(ctx context.Context, config pool.Config, members []site, options quorum.Options) (*format.Descriptor, error) {
	d, err := firstDescriptor(config)
	if err != nil {
		return nil, err
	}
	claim := func(position int) format.ClaimMark {
		return format.ClaimMark{Epoch: 1, ID: d.Claim, Position: position}
	}
	if err := onAll(ctx, members, prepareSite); err != nil {
		return nil, err
	}
	if options.Admit != nil {
		if err := options.Admit(); err != nil {
			return nil, err
		}
	}
	defer func() {
		_ = onAll(context.WithoutCancel(ctx), members, func(ctx context.Context, position int, at site) error {
			return at.bucket.Delete(ctx, claim(position).Name()) // one that is left expires
		})
	}()
	claimed := time.Now()
	steps := []func(context.Context, int, site) error{
		func(ctx context.Context, position int, at site) error {
			return member.PutBytes(ctx, at.bucket, claim(position).Name(), nil)
		},
		func(ctx context.Context, position int, at site) error {
			c, err := quorum.ListControl(ctx, at.bucket)
			if err != nil {
				return err
			}
			if len(c.Epochs) > 0 {
				return errContested
			}
			members[position].control = c
			return rivalry(c, claim(position), options.Lease)
		},
		func(ctx context.Context, position int, at site) error { return markSite(ctx, d, position, at, options) },
	}
	for _, step := range steps {
		if err := onAll(ctx, members, step); err != nil {
			return nil, err
		}
	}
	if time.Since(claimed) > options.Lease/2 {
		return nil, fmt.Errorf("%w: the members took over %s to answer; try again", quorum.ErrUnavailable, options.Lease/2)
	}
	err = onAll(ctx, members, func(ctx context.Context, _ int, at site) error {
		return quorum.PutDescriptor(ctx, at.bucket, d)
	})
	if err != nil {
		return nil, err
	}
	options.Logger.Info("initialised the pool", "name", d.Name, "id", d.Pool)
	return d, nil
}

// prepareSite creates the bucket, and refuses one with data that no descriptor accounts for.
func prepareSite(ctx context.Context, _ int, at site) error {
	if errors.Is(at.err, member.ErrNoBucket) {
		if err := at.bucket.Create(ctx); err != nil {
			return err
		}
	}
	name, err := quorum.FirstData(ctx, at.bucket, format.DataPrefix)
	if err != nil || name == "" {
		return err
	}
	if c, err := quorum.ListControl(ctx, at.bucket); err == nil && len(c.Epochs) > 0 {
		return errContested
	}
	return fmt.Errorf("%w: it holds data of a pool whose descriptor is gone (%s); use another bucket or prefix, or empty this one",
		ErrMismatch, name)
}

// markSite clears what an abandoned initialisation left, and makes the site a complete member.
func markSite(ctx context.Context, d *format.Descriptor, position int, at site, options quorum.Options) error {
	claims := format.Names(at.control.Claims, func(m format.ClaimMark) bool { return m.ID != d.Claim })
	if err := quorum.DeleteAll(ctx, at.bucket, slices.Concat(format.Names(at.control.Joins, format.Any), format.Names(at.control.Fills, format.Any), claims)); err != nil {
		return err
	}
	join := format.JoinMark{Pool: d.Pool, Position: position, Since: 1}
	err := member.Resending(ctx, func() error {
		join.Nonce = format.NewID(options.Now())
		return member.PutOnce(ctx, at.bucket, join.Name())
	})
	if err != nil {
		return err
	}
	return member.PutBytes(ctx, at.bucket, format.FillMark{Level: format.LevelComplete, Nonce: join.Nonce, Share: format.WholeShare}.Name(), nil)
}

// onAll runs a step on every site at once. A refusal outranks a contest, which outranks a failure.
func onAll(ctx context.Context, sites []site, step func(context.Context, int, site) error) error {
	failures := make([]error, len(sites))
	var group sync.WaitGroup
	for position, at := range sites {
		group.Go(func() {
			for range quorum.Attempts {
				if failures[position] = step(ctx, position, at); failures[position] == nil ||
					errors.Is(failures[position], errContested) || errors.Is(failures[position], ErrMismatch) {
					return
				}
			}
		})
	}
	group.Wait()
	for _, kind := range []error{ErrMismatch, errContested} {
		if i := slices.IndexFunc(failures, func(err error) bool { return errors.Is(err, kind) }); i >= 0 {
			return fmt.Errorf("%s: %w", sites[i].Location, failures[i])
		}
	}
	if i := slices.IndexFunc(failures, func(err error) bool { return err != nil }); i >= 0 {
		sites[i].err = failures[i]
		return fmt.Errorf("%w: initialising needs every member, and %s failed: %w", quorum.ErrUnavailable, sites[i].Location, failures[i])
	}
	return nil
}

func firstDescriptor(config pool.Config) (*format.Descriptor, error) {
	spec, err := coder.Resolve(config.Code)
	var code *coder.Code
	if err == nil {
		code, err = coder.New(spec)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", format.ErrInvalid, err)
	}
	d := &format.Descriptor{
		Pool: format.Hex64(format.Random64()), Name: config.Name, Epoch: 1, Claim: format.Hex64(format.Random64()), Spares: config.Spares,
		Codes: []format.Code{{Requested: config.Code, Resolved: spec, BlockSize: format.ChooseBlockSize(code)}},
	}
	if d.GraceSeconds, err = graceSeconds(config.Grace); err != nil {
		return nil, err
	}
	if d.Format, err = formatOf(config, format.Latest); err != nil {
		return nil, err
	}
	switch given := config.Encryption; {
	case given == nil:
	case given.Key == nil:
		return nil, fmt.Errorf("%w: spec.encryption is set, but its Secret was not given", format.ErrInvalid)
	case d.Format < 2:
		return nil, fmt.Errorf("%w: spec.encryption needs format 2, and spec.format is %d; remove spec.format", format.ErrInvalid, d.Format)
	default:
		d.Encrypt(given.Key)
	}
	for _, backend := range config.Backends {
		d.Backends = append(d.Backends, format.Backend{Name: backend.Name, Endpoint: backend.Endpoint, Region: backend.Region})
	}
	d.Groups = config.GroupNames()
	for position, slot := range config.Slots() {
		d.Members = append(d.Members, format.Member{Position: position, Slot: slot, Since: 1})
	}
	return d, checkShape(d, code)
}

// checkShape makes sure that each of the manifest's groups is a group of the code.
func checkShape(d *format.Descriptor, code *coder.Code) error {
	fits := len(d.Members) == code.N() && len(d.Groups) == len(code.Groups()) && d.Consistent()
	for _, group := range code.Groups() {
		fits = fits && !slices.ContainsFunc(group, func(p int) bool { return d.Members[p].Group != d.Members[group[0]].Group })
	}
	if !fits {
		return fmt.Errorf("%w: spec.groups does not have the code's shape, which is %v", format.ErrInvalid, code.Groups())
	}
	for _, m := range d.Members {
		if len(m.Prefix) > pool.MaxPrefixLength {
			return fmt.Errorf("%w: the prefix of %s has %d bytes: use at most %d", format.ErrInvalid, m.Location, len(m.Prefix), pool.MaxPrefixLength)
		}
	}
	return nil
}

func graceSeconds(grace time.Duration) (int64, error) {
	grace = cmp.Or(grace, pool.DefaultGrace)
	if grace < format.MinGrace || grace > 10*365*24*time.Hour {
		return 0, fmt.Errorf("%w: a grace period of %s: use between %s and ten years", format.ErrInvalid, grace, format.MinGrace)
	}
	return int64(grace / time.Second), nil
}

func formatOf(config pool.Config, unset int) (int, error) {
	if config.Format < 0 || config.Format > format.Latest {
		return 0, fmt.Errorf("%w: spec.format is %d: use 1 to %d", format.ErrInvalid, config.Format, format.Latest)
	}
	return cmp.Or(config.Format, unset), nil
}
