package format

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
)

const (
	// Log is the format that this release writes. It imports those before it.
	Log               = 3
	MaxDescriptorSize = 4 << 20
	MinGrace          = time.Minute
)

// A Descriptor is the whole description of a pool at one epoch. Every member
// holds it. It is never changed: an edit makes one with a higher epoch.
type Descriptor struct {
	// Format is stored in the envelope.
	Format int `json:"-"`
	// Importing is set from when an import has fenced the older format's processes until its log has begun.
	Importing bool `json:"importing,omitempty"`

	Pool  string `json:"pool"`
	Name  string `json:"name"`
	Epoch uint64 `json:"epoch"`
	// Floor is the latest epoch that was claimed on a write quorum. A lower one that
	// is no ancestor had no read quorum then, so it was never in force.
	Floor uint64 `json:"floor,omitempty"`
	// Claim tells two descriptors of one epoch apart.
	Claim string `json:"claim"`
	Codes []Code `json:"codes"`
	// Target is the ID of the code that new blobs get, and that a reshape moves the others to.
	Target       int       `json:"target,omitempty"`
	GraceSeconds int64     `json:"graceSeconds"`
	Backends     []Backend `json:"backends"`
	// Groups has the names of the target's groups, in the manifest's order.
	Groups []string `json:"groups"`
	// Members are in service, in the order of their positions, among which a reshape may leave gaps. Retired ones have left.
	Members []Member        `json:"members"`
	Retired []Member        `json:"retired,omitempty"`
	Spares  []pool.Location `json:"spares,omitempty"`

	// Only an encrypted pool has these. keys is not stored: it is what WrappedKey holds.
	WrappedKey WrappedKey `json:"wrappedKey,omitempty"`
	Rotations  uint64     `json:"rotations,omitempty"`
	keys       *poolKeys
}

type Backend struct {
	Name        string `json:"name"`
	Endpoint    string `json:"endpoint"`
	Region      string `json:"region,omitempty"`
	VirtualHost bool   `json:"virtualHost,omitempty"`
	// Former endpoints tell an outdated manifest from one that means what it says.
	Former []string `json:"former,omitempty"`
}

type Member struct {
	Position int `json:"position"`
	pool.Slot
	// Since is the epoch that put the member here. Marks from before are void.
	Since uint64 `json:"since"`
	// Vacated is the epoch at which a reshape gave up a retired member's position. Whoever has that now is not its successor.
	Vacated uint64 `json:"vacated,omitempty"`
}

// envelope is a descriptor as stored. Its shape is the same in every format.
type envelope struct {
	Format     int             `json:"format"`
	SHA256     string          `json:"sha256"`
	Descriptor json.RawMessage `json:"descriptor"`
	// MAC is an encrypted pool's proof that no member wrote the format and the descriptor.
	MAC string `json:"mac,omitempty"`
}

func parseEnvelope(raw []byte) (outer envelope, _ error) {
	err := json.NewDecoder(bytes.NewReader(raw)).Decode(&outer)
	return outer, err
}

// mac is empty for a plain pool.
func (e envelope) mac(keys *poolKeys) string {
	if keys == nil {
		return ""
	}
	return hex.EncodeToString(mac(keys.descriptorMAC, fmt.Appendf(nil, "%d\n", e.Format), e.Descriptor))
}

func SHA256Hex(raw []byte) string {
	sum := sha256.Sum256(raw)
	return hex.EncodeToString(sum[:])
}

func (d *Descriptor) Encode() []byte {
	body := fn.Must(json.Marshal(d)) // plain data
	outer := envelope{Format: d.Format, SHA256: SHA256Hex(body), Descriptor: body}
	outer.MAC = outer.mac(d.keys)
	return append(fn.Must(json.Marshal(outer)), '\n')
}

// ParseDescriptor fails with ErrFormat or ErrDamaged. Of k it uses only the keys.
func ParseDescriptor(k Keyring, raw []byte) (*Descriptor, error) {
	outer, err := parseEnvelope(raw)
	if err != nil {
		return nil, fmt.Errorf("%w descriptor: %w", ErrDamaged, err)
	}
	// This comes first, or one member could stop every process by claiming a newer format.
	if k.Encrypted() && !hmac.Equal([]byte(outer.MAC), []byte(outer.mac(k.keys))) {
		return nil, fmt.Errorf("%w descriptor: it was altered, or not written with the pool's key", ErrDamaged)
	}
	if outer.Format < 1 || outer.Format > Log {
		return nil, fmt.Errorf("%w: the pool has format %d and this release reads formats 1 to %d; use a newer lrcpool",
			ErrFormat, outer.Format, Log)
	}
	if outer.SHA256 != SHA256Hex(outer.Descriptor) {
		return nil, fmt.Errorf("%w descriptor: wrong checksum", ErrDamaged)
	}
	d := &Descriptor{Format: outer.Format, keys: k.keys}
	if err := json.Unmarshal(outer.Descriptor, d); err != nil {
		return nil, fmt.Errorf("%w descriptor: %w", ErrDamaged, err)
	}
	if !d.Consistent() {
		return nil, fmt.Errorf("%w descriptor: it contradicts itself", ErrDamaged)
	}
	return d, nil
}

func (d *Descriptor) Consistent() bool {
	if len(d.Codes) == 0 || !IsHex(d.Pool) || !IsHex(d.Claim) || d.Epoch == 0 || d.Floor > d.Epoch ||
		d.GraceSeconds > 1<<32 || d.Grace() < MinGrace {
		return false
	}
	if encrypted := IsEncrypted(d.Pool); encrypted != (d.keys != nil) || encrypted != (d.WrappedKey != "") {
		return false
	}
	if !d.codesFit() {
		return false
	}
	target := PositionsIn(d.TargetCode().Members())
	return !slices.ContainsFunc(d.Members, func(m Member) bool {
		return m.Since > d.Epoch || target.Has(m.Position) && !slices.Contains(d.Groups, m.Group) || d.Backend(m.Backend) == nil
	})
}

// Clone returns a copy whose lists can be changed.
func (d *Descriptor) Clone() *Descriptor {
	next := *d
	next.Codes, next.Backends, next.Groups = slices.Clone(d.Codes), slices.Clone(d.Backends), slices.Clone(d.Groups)
	next.Members, next.Retired = slices.Clone(d.Members), slices.Clone(d.Retired)
	return &next
}

// Member returns the one in service at a position, or nil.
func (d *Descriptor) Member(position int) *Member {
	if i := slices.IndexFunc(d.Members, func(m Member) bool { return m.Position == position }); i >= 0 {
		return &d.Members[i]
	}
	return nil
}

func (d *Descriptor) Grace() time.Duration { return time.Duration(d.GraceSeconds) * time.Second }

func (d *Descriptor) Mark() EpochMark { return EpochMark{d.Pool, d.Epoch, d.Claim} }

func (d *Descriptor) Backend(name string) *Backend {
	if i := slices.IndexFunc(d.Backends, func(b Backend) bool { return b.Name == name }); i >= 0 {
		return &d.Backends[i]
	}
	return nil
}

// BackendsInForce follows the moves that the members record.
func (d *Descriptor) BackendsInForce(backends []pool.Backend, preferRecorded bool) []pool.Backend {
	backends = slices.Clone(backends)
	for i, backend := range backends {
		recorded := d.Backend(backend.Name)
		if recorded == nil || recorded.Endpoint == backend.Endpoint {
			continue
		}
		if preferRecorded || slices.Contains(recorded.Former, backend.Endpoint) {
			backends[i].Endpoint, backends[i].Region = recorded.Endpoint, recorded.Region
		}
	}
	return backends
}

func FindLocation(members []Member, location pool.Location) (Member, bool) {
	if i := slices.IndexFunc(members, func(m Member) bool { return m.Location == location }); i >= 0 {
		return members[i], true
	}
	return Member{}, false
}

// Unused filters out locations that are or were members.
func (d *Descriptor) Unused(locations []pool.Location) []pool.Location {
	return fn.Filter(locations, func(location pool.Location) bool {
		_, used := FindLocation(slices.Concat(d.Members, d.Retired), location)
		return !used
	})
}

// ManifestGroups returns the target's members as a manifest lists them.
func (d *Descriptor) ManifestGroups() []pool.Group {
	groups := make([]pool.Group, len(d.Groups))
	for i, name := range d.Groups {
		groups[i].Name = name
		for _, position := range d.TargetCode().Members() {
			if m := d.Member(position); m.Group == name {
				groups[i].Members = append(groups[i].Members, m.Location)
			}
		}
	}
	return groups
}

// Knows reports whether d has every replacement, move, upgrade and rotation that other has.
// Descent is judged by these, and not by a parent's name, because the first
// release drops fields that it does not know when it passes a descriptor on.
func (d *Descriptor) Knows(other *Descriptor) bool {
	if d == other || len(d.Members) != len(other.Members) || d.Format < other.Format || d.Rotations < other.Rotations {
		return d == other
	}
	for i, m := range slices.Concat(other.Members, other.Retired) {
		_, retired := FindLocation(d.Retired, m.Location)
		if !retired && (i >= len(d.Members) || d.Members[i].Location != m.Location || d.Members[i].Since < m.Since) {
			return false
		}
	}
	return !slices.ContainsFunc(other.Backends, func(b Backend) bool {
		own := d.Backend(b.Name)
		return own != nil && own.Endpoint != b.Endpoint && !slices.Contains(own.Former, b.Endpoint)
	})
}

// Supersedes reports whether d takes other's place. The epoch decides only
// between descriptors of the same members: a higher one must not undo a replacement.
func (d *Descriptor) Supersedes(other *Descriptor) bool {
	if other.Epoch < d.Floor || d.Epoch < other.Floor {
		return d.Epoch > other.Epoch
	}
	return d.Knows(other) && (!other.Knows(d) || CompareEpochs(d, other) > 0)
}

func CompareEpochs(a, b *Descriptor) int {
	return cmp.Or(cmp.Compare(a.Epoch, b.Epoch), cmp.Compare(a.Claim, b.Claim))
}

// Unsuperseded returns the ends of the lines of descent, of which a fork has several.
func Unsuperseded(all []*Descriptor) []*Descriptor {
	ends := slices.DeleteFunc(slices.Clone(all), func(d *Descriptor) bool {
		return slices.ContainsFunc(all, func(other *Descriptor) bool { return other != d && other.Supersedes(d) })
	})
	if len(ends) == 0 {
		return all
	}
	return ends
}
