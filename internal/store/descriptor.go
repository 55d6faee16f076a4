package store

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	formatVersion     = 1
	maxDescriptorSize = 4 << 20
	minGrace          = time.Minute
)

// A descriptor is the whole description of a pool at one epoch. Every member
// holds it. It is never changed: an edit makes one with a higher epoch.
type descriptor struct {
	Pool  string `json:"pool"`
	Name  string `json:"name"`
	Epoch uint64 `json:"epoch"`
	// Claim tells two descriptors of one epoch apart.
	Claim        string            `json:"claim"`
	Codes        []recordedCode    `json:"codes"`
	GraceSeconds int64             `json:"graceSeconds"`
	Backends     []recordedBackend `json:"backends"`
	// Groups has the groups' names in the manifest's order.
	Groups []string `json:"groups"`
	// Members are in service, by position. Retired ones were replaced.
	Members []recordedMember `json:"members"`
	Retired []recordedMember `json:"retired,omitempty"`
	Spares  []pool.Location  `json:"spares,omitempty"`
}

type recordedCode struct {
	// Requested is what the manifest asked for. Only Resolved gives bytes meaning.
	Requested coder.Params `json:"requested"`
	Resolved  coder.Spec   `json:"resolved"`
	BlockSize int          `json:"blockSize"`
}

type recordedBackend struct {
	Name     string `json:"name"`
	Endpoint string `json:"endpoint"`
	Region   string `json:"region,omitempty"`
	// Former endpoints tell an outdated manifest from one that means what it says.
	Former []string `json:"former,omitempty"`
}

type recordedMember struct {
	Position int `json:"position"`
	pool.Slot
	// Since is the epoch that put the member here. Marks from before are void.
	Since uint64 `json:"since"`
}

// envelope is a descriptor as stored. Its shape is the same in every format.
type envelope struct {
	Format     int             `json:"format"`
	SHA256     string          `json:"sha256"`
	Descriptor json.RawMessage `json:"descriptor"`
}

func sha256Hex(raw []byte) string {
	sum := sha256.Sum256(raw)
	return hex.EncodeToString(sum[:])
}

func (d *descriptor) encode() []byte {
	body := must(json.Marshal(d)) // plain data
	return append(must(json.Marshal(envelope{formatVersion, sha256Hex(body), body})), '\n')
}

func parseDescriptor(raw []byte) (*descriptor, error) {
	var outer envelope
	if err := json.NewDecoder(bytes.NewReader(raw)).Decode(&outer); err != nil {
		return nil, fmt.Errorf("%w descriptor: %w", errDamaged, err)
	}
	if outer.Format != formatVersion {
		return nil, fmt.Errorf("%w: the pool has format %d and this release reads format %d; use a newer lrcpool",
			ErrFormat, outer.Format, formatVersion)
	}
	if outer.SHA256 != sha256Hex(outer.Descriptor) {
		return nil, fmt.Errorf("%w descriptor: wrong checksum", errDamaged)
	}
	d := new(descriptor)
	if err := json.Unmarshal(outer.Descriptor, d); err != nil {
		return nil, fmt.Errorf("%w descriptor: %w", errDamaged, err)
	}
	if len(d.Codes) > 1 {
		return nil, fmt.Errorf("%w: the pool holds %d codes and this release reads one; use a newer lrcpool", ErrFormat, len(d.Codes))
	}
	if !d.consistent() {
		return nil, fmt.Errorf("%w descriptor: it contradicts itself", errDamaged)
	}
	return d, nil
}

func (d *descriptor) consistent() bool {
	if len(d.Codes) == 0 || !isHex(d.Pool) || !isHex(d.Claim) || d.Epoch == 0 ||
		d.GraceSeconds > 1<<32 || d.grace() < minGrace {
		return false
	}
	code := d.Codes[0]
	if code.BlockSize < 1 || code.BlockSize > 1<<20 || len(d.Members) != code.Resolved.N {
		return false
	}
	for position, m := range d.Members {
		if m.Position != position || m.Since > d.Epoch || !slices.Contains(d.Groups, m.Group) || d.backend(m.Backend) == nil {
			return false
		}
	}
	return true
}

func (d *descriptor) grace() time.Duration { return time.Duration(d.GraceSeconds) * time.Second }

func (d *descriptor) mark() epochMark { return epochMark{d.Pool, d.Epoch, d.Claim} }

func (d *descriptor) backend(name string) *recordedBackend {
	if i := slices.IndexFunc(d.Backends, func(b recordedBackend) bool { return b.Name == name }); i >= 0 {
		return &d.Backends[i]
	}
	return nil
}

func findLocation(members []recordedMember, location pool.Location) (recordedMember, bool) {
	if i := slices.IndexFunc(members, func(m recordedMember) bool { return m.Location == location }); i >= 0 {
		return members[i], true
	}
	return recordedMember{}, false
}

// unused filters out locations that are or were members.
func (d *descriptor) unused(locations []pool.Location) []pool.Location {
	var left []pool.Location
	for _, location := range locations {
		_, serving := findLocation(d.Members, location)
		_, retired := findLocation(d.Retired, location)
		if !serving && !retired {
			left = append(left, location)
		}
	}
	return left
}

// groups returns the members as a manifest lists them.
func (d *descriptor) groups() []pool.Group {
	groups := make([]pool.Group, len(d.Groups))
	for i, name := range d.Groups {
		groups[i].Name = name
		for _, m := range d.Members {
			if m.Group == name {
				groups[i].Members = append(groups[i].Members, m.Location)
			}
		}
	}
	return groups
}

// slotsOf gives a manifest's members their positions. Groups are matched by
// name if they can be, so that reordering them in the manifest changes nothing.
func (d *descriptor) slotsOf(config pool.Config) []pool.Slot {
	slots := config.Slots()
	first := map[string]int{}
	for _, m := range slices.Backward(d.Members) {
		first[m.Group] = m.Position
	}
	for _, group := range config.Groups {
		if _, known := first[group.Name]; !known {
			return slots
		}
	}
	slices.SortStableFunc(slots, func(a, b pool.Slot) int { return first[a.Group] - first[b.Group] })
	return slots
}

// checkCode refuses a manifest that asks for another code than the stored one.
func (d *descriptor) checkCode(want coder.Params) error {
	code := d.Codes[0]
	have := code.Resolved
	differs := func(field string, wanted, stored any) error {
		return fmt.Errorf("%w: %s is %v, but the members were initialised with %v; "+
			"change it back, or make a new pool with this one as its source", ErrMismatch, field, wanted, stored)
	}
	switch {
	case cmp.Or(want.Q, coder.DefaultQ) != have.Q:
		return differs("spec.code.q", want.Q, have.Q)
	case want.R != have.R:
		return differs("spec.code.r", want.R, have.R)
	case want.Delta != have.Delta:
		return differs("spec.code.delta", want.Delta, have.Delta)
	case want.K != have.K:
		return differs("spec.code.k", want.K, have.K)
	case want.N != have.N:
		return differs("the number of members", want.N, have.N)
	case want.Family != "" && want.Family != coder.FamilyAuto && want.Family != have.Family:
		return differs("spec.code.polynomial.family", want.Family, have.Family)
	case want.Construction != "" && want.Construction != coder.ConstructionAuto && want.Construction != have.Construction:
		return differs("spec.code.construction", want.Construction, have.Construction)
	case len(want.Coefficients) > 0 && !slices.Equal(want.Coefficients, code.Requested.Coefficients):
		return differs("spec.code.polynomial.coefficients", want.Coefficients, code.Requested.Coefficients)
	}
	return nil
}

func graceSeconds(grace time.Duration) (int64, error) {
	if grace == 0 {
		grace = pool.DefaultGrace
	}
	if grace < minGrace || grace > 10*365*24*time.Hour {
		return 0, fmt.Errorf("%w: a grace period of %s: use between %s and ten years", ErrInvalid, grace, minGrace)
	}
	return int64(grace / time.Second), nil
}
