// Package bythebook decrypts what an encrypted pool stores, by docs/internals/format.md alone. It
// imports only Go's standard library, and so shares no code with the store.
package bythebook

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// A Pool is what a descriptor and the owner's key give.
type Pool struct {
	ID            string
	blockSize     int64
	dataPositions []int
	key           []byte
}

// Open unwraps the key in a stored descriptor, and verifies that.
func Open(stored, ownerKey []byte) (*Pool, error) {
	var outer struct {
		Format     int
		Descriptor json.RawMessage
		MAC        string
	}
	var inner struct {
		Pool, WrappedKey string
		Codes            []struct {
			BlockSize int64
			Resolved  struct{ DataPositions []int }
		}
	}
	if err := errors.Join(json.Unmarshal(stored, &outer), json.Unmarshal(outer.Descriptor, &inner)); err != nil {
		return nil, err
	}
	key, err := Unwrap(inner.Pool, inner.WrappedKey, ownerKey)
	if err != nil {
		return nil, err
	}
	p := &Pool{inner.Pool, inner.Codes[0].BlockSize, inner.Codes[0].Resolved.DataPositions, key}
	if hex.EncodeToString(mac(p.derive("descriptor"), fmt.Sprintf("%d\n%s", outer.Format, outer.Descriptor))) != outer.MAC {
		return nil, errors.New("the descriptor has the wrong MAC")
	}
	return p, nil
}

// Unwrap returns the pool's key.
func Unwrap(poolID, wrappedKey string, ownerKey []byte) ([]byte, error) {
	box, err := hex.DecodeString(wrappedKey)
	if err != nil {
		return nil, err
	}
	return openBox(ownerKey, box, []byte(poolID))
}

func mac(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

func (p *Pool) derive(purpose string) []byte { return mac(p.key, purpose+"\x01") }

func openGCM(key, nonce, sealed, associated []byte) ([]byte, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	gcm, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	return gcm.Open(nil, nonce, sealed, associated)
}

func openBox(key, box, associated []byte) ([]byte, error) {
	if len(box) < 12 {
		return nil, errors.New("the box is too short")
	}
	return openGCM(key, box[:12], box[12:], associated)
}

// Name returns what a record's name hides. dir ends in a slash.
func (p *Pool) Name(dir, name string) (etag string, origin uint64, err error) {
	cut := strings.LastIndex(name, ".") + 1
	raw, err := base32.HexEncoding.WithPadding(base32.NoPadding).DecodeString(strings.ToUpper(name[cut:]))
	if err != nil || len(raw) != 42 {
		return "", 0, fmt.Errorf("%s does not end in 42 bytes of base32", name)
	}
	block, err := aes.NewCipher(p.derive("name-cipher"))
	if err != nil {
		return "", 0, err
	}
	hidden := make([]byte, 26)
	cipher.NewCTR(block, raw[:16]).XORKeyStream(hidden, raw[16:])
	if !hmac.Equal(raw[:16], mac(p.derive("name-mac"), dir+name[:cut]+string(hidden))[:16]) {
		return "", 0, fmt.Errorf("%s has the wrong tag", name)
	}
	if parts := binary.BigEndian.Uint16(hidden[16:]); parts == 0 {
		etag = hex.EncodeToString(hidden[:16])
	} else if parts != 0xffff {
		etag = fmt.Sprintf("%x-%d", hidden[:16], parts)
	}
	return etag, binary.BigEndian.Uint64(hidden[18:]), nil
}

// Record returns a record's CBOR.
func (p *Pool) Record(dir, name string, stored []byte) ([]byte, error) {
	return openBox(p.derive("record/"+dir+name), stored, nil)
}

// File returns the content of an entry or a ballot of format 3.
func (p *Pool) File(name string, stored []byte) ([]byte, error) {
	return openBox(p.derive("file/"+name), stored, nil)
}

// Segment returns a segment's bytes, from the shards at the data positions.
func (p *Pool) Segment(dir, id string, size int64, shard func(position int) []byte) ([]byte, error) {
	return p.join(dir, id, size, p.blockSize, false, shard)
}

// Pack is Segment for a blob that is laid out as a pack.
func (p *Pool) Pack(name string, size int64, shard func(position int) []byte) ([]byte, error) {
	return p.join("", name, size, 4096, true, shard)
}

func (p *Pool) join(dir, id string, size, blockSize int64, contiguous bool, shard func(position int) []byte) (data []byte, _ error) {
	k, shares := int64(len(p.dataPositions)), make([][]byte, len(p.dataPositions))
	for stripe := int64(0); int64(len(data)) < size; stripe++ {
		length, offset := min(blockSize, (size-int64(len(data))+k-1)/k), stripe*(blockSize+16)
		nonce := binary.BigEndian.AppendUint64(make([]byte, 4), uint64(stripe))
		for i, position := range p.dataPositions {
			key := p.derive(fmt.Sprintf("shard/%s%s/%d/%d", dir, id, size, position))
			block, err := openGCM(key, nonce, shard(position)[offset:offset+length+16], nil)
			if err != nil {
				return nil, fmt.Errorf("stripe %d at position %d: %w", stripe, position, err)
			}
			data, shares[i] = append(data, block...), append(shares[i], block...)
		}
	}
	if contiguous {
		data = bytes.Join(shares, nil)
	}
	return data[:size], nil
}
