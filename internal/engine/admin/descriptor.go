package admin

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// firstDescriptor describes a new pool, with a new identity.
func firstDescriptor(config pool.Config) (*format.Descriptor, error) {
	code, err := newCode(config.Code)
	if err != nil {
		return nil, err
	}
	grace, err := graceSeconds(config.Grace)
	if err != nil {
		return nil, err
	}
	d := &format.Descriptor{
		Format: format.Log, Pool: format.Hex64(format.Random64()), Name: config.Name, Epoch: 1, Claim: format.Hex64(format.Random64()),
		Codes:        []format.Code{code},
		GraceSeconds: grace, Groups: config.GroupNames(), Spares: config.Spares,
	}
	if given := config.Encryption; given != nil {
		if given.Key == nil {
			return nil, fmt.Errorf("%w: spec.encryption is set, but its Secret was not given", format.ErrInvalid)
		}
		d.Encrypt(given.Key)
	}
	for _, backend := range config.Backends {
		recordBackend(d, backend, false)
	}
	for position, slot := range config.Slots() {
		d.Members = append(d.Members, format.Member{Position: position, Slot: slot, Since: 1})
	}
	return d, checkShape(d)
}

func newCode(params coder.Params) (format.Code, error) {
	spec, err := coder.Resolve(params)
	if err != nil {
		return format.Code{}, fmt.Errorf("%w: %w", format.ErrInvalid, err)
	}
	code, err := coder.New(spec)
	if err != nil {
		return format.Code{}, fmt.Errorf("%w: %w", format.ErrInvalid, err)
	}
	return format.Code{Requested: params, Resolved: spec, BlockSize: format.ChooseBlockSize(code)}, nil
}

// hasLog reports whether a descriptor is from the log, and not from before an import.
func hasLog(d *format.Descriptor) bool { return d.Format >= format.Log && !d.Importing }

// checkFormat refuses a manifest that pins another format than the one which this release writes.
func checkFormat(config pool.Config) error {
	switch {
	case config.Format == 0 || config.Format == format.Log:
		return nil
	case config.Format < 0 || config.Format > format.Log:
		return fmt.Errorf("%w: spec.format is %d: use %d, or remove it", format.ErrInvalid, config.Format, format.Log)
	}
	return fmt.Errorf("%w: spec.format is %d, and this release writes only format %d; remove the field, "+
		"after which no earlier release can open the pool, or keep to the earlier release", format.ErrInvalid, config.Format, format.Log)
}

// checkShape makes sure that each of the manifest's groups is a group of the target code.
func checkShape(d *format.Descriptor) error {
	code := d.TargetCode()
	groups, positions := code.Resolved.Params().Groups(), code.Members()
	fits := len(positions) == code.Resolved.N && len(d.Groups) == len(groups) && d.Consistent()
	groupAt := func(i int) string { return d.Member(positions[i]).Group }
	for _, group := range groups {
		fits = fits && !slices.ContainsFunc(group, func(i int) bool { return groupAt(i) != groupAt(group[0]) })
	}
	if !fits {
		return fmt.Errorf("%w: spec.groups does not have the code's shape, which is %v", format.ErrInvalid, groups)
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
