package legacytest

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/format"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// These write what docs/internals/format.md says, and share no code with what reads it.

// The directories of all packs, and of all the catalogue's tables, start with these. Root is that of the catalogue's root.
const (
	Packs  = "6b"
	Tables = "74"
	Root   = "7a/"
)

// Key is that of an object's register.
func Key(name string) string { return "o" + st.Bucket + "\x00" + name }

// Dir is that of the records and shards of an object with a short name.
func Dir(name string) (dir string) {
	k := Key(name)
	for chunk := range slices.Chunk([]byte(k), 3) {
		dir += fmt.Sprintf("%x/", chunk)
	}
	if len(k)%3 == 0 {
		dir += "0/"
	}
	return dir
}

// Initialise gives empty members the descriptor and the marks of a new pool of format 2.
func (p *Pool) Initialise() format.Keyring {
	options := p.Options(nil)
	options.Initialise = true
	a, err := admin.Open(p.t.Context(), p.Config, options)
	st.Must(p.t, err)
	st.Must(p.t, a.Close(p.t.Context()))
	p.Remove("")
	d := *a.Pool.Newest().Descriptor
	d.Format = 2
	for position := range d.Members {
		join := format.JoinMark{Pool: d.Pool, Position: position, Since: 1, Nonce: format.NewID(time.Now())}
		complete := format.FillMark{Level: format.LevelComplete, Nonce: join.Nonce, Share: format.WholeShare}
		p.Member(position).Write(memory.File{Name: d.Mark().Name(), Data: d.Encode()}, memory.File{Name: join.Name()}, memory.File{Name: complete.Name()})
	}
	return d.Keyring()
}

// Put gives every member the first record of a small object.
func (p *Pool) Put(k format.Keyring, key string, data []byte) {
	name, raw := Record{Name: key, Version: 1, Kind: 'i', Size: len(data), Body: map[int]any{3: data}}.Encode(k)
	for position := range p.Config.Slots() {
		p.Member(position).Write(memory.File{Name: format.DataDir(k.Pool, position) + format.RecordsDir + Dir(key) + name, Data: raw})
	}
	p.Objects[key] = data
}

// Segment returns the ID and the size of the one segment of the record with a path.
func Segment(record string) (id string, size int) {
	fields := strings.Split(path.Base(record), ".")
	return format.Hex64(^fn.Must(strconv.ParseUint(fields[0][16:32], 16, 64))), int(fn.Must(strconv.ParseInt(fields[2], 16, 64)))
}

// A Record is one version of an object. Its kind is 'd', 'i', 's' or 'm'.
type Record struct {
	Name    string
	Version uint64
	Kind    byte
	Size    int
	// The ETag is this MD5 and, unless that is zero, the number of parts.
	MD5    [16]byte
	Parts  uint16
	Origin uint64
	// Body has the stored map, less the key.
	Body map[int]any
}

// Encode returns the record's name in its directory, and its bytes.
func (r Record) Encode(k format.Keyring) (name string, raw []byte) {
	name = fmt.Sprintf("%016x%s.%c.%x.1.", ^r.Version, strings.Repeat("f", 32), r.Kind, r.Size)
	name += r.endOfName(k, Dir(r.Name)+name)
	if r.Kind == 'd' {
		return name, nil
	}
	body := map[int]any{1: Key(r.Name)}
	for number, value := range r.Body {
		body[number] = value
	}
	return name, Seal(k, Dir(r.Name)+name, fn.Must(fn.Must(cbor.EncOptions{String: cbor.StringToByteString}.EncMode()).Marshal(body)))
}

func (r Record) endOfName(k format.Keyring, start string) string {
	switch {
	case k.Encrypted():
		hidden := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint16(r.MD5[:], r.Parts), r.Origin)
		mac := hmac.New(sha256.New, k.Derive("name-mac"))
		mac.Write(append([]byte(start), hidden...))
		tag := mac.Sum(nil)[:16]
		cipher.NewCTR(fn.Must(aes.NewCipher(k.Derive("name-cipher"))), tag).XORKeyStream(hidden, hidden)
		return strings.ToLower(base32.HexEncoding.WithPadding(base32.NoPadding).EncodeToString(append(tag, hidden...)))
	case r.Kind == 'd':
		return fmt.Sprintf(".%x", binary.BigEndian.Uint64(Seal(k, start+".0", nil)))
	case r.Parts > 0:
		return fmt.Sprintf("%x-%d.%x", r.MD5, r.Parts, r.Origin)
	}
	return fmt.Sprintf("%x.%x", r.MD5, r.Origin)
}

// Seal binds a record's body to its pool and its path beneath records/.
func Seal(k format.Keyring, path string, body []byte) []byte {
	if k.Encrypted() {
		return fn.Must(cipher.NewGCMWithRandomNonce(fn.Must(aes.NewCipher(k.Derive("record/"+path))))).Seal(nil, nil, body, nil)
	}
	sum := sha256.Sum256(append([]byte(k.Pool+"/"+path+"\n"), body...))
	return slices.Concat(body, sum[:16])
}
