//go:build simulator

package simulator_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/scrub"
	"github.com/lrcpool/lrcpool/internal/testkit/bythebook"
	"github.com/lrcpool/lrcpool/internal/testkit/memory"
)

// secrecy is what a world with an encrypted pool has besides. Up to d-1 of its members
// lie: they serve other bytes than they were given, and make up records and descriptors.
type secrecy struct {
	// book lets the oracle read records.
	book  *bythebook.Pool
	liars map[pool.Location]bool
	// forged names have lrcpool's own shape, so once a wipe has hidden them they may be swept up.
	forged map[string]bool
	// retractions remove the descriptors that liars made up.
	retractions []func()
	// discarded are the keys that a rotation has cleared from every member, as far as it could tell.
	discarded []*pool.Key
}

const (
	membersLie       = "d-1 members lie"
	answerAltered    = "a member alters its answer"
	recordForged     = "a member forges a record"
	descriptorForged = "a member forges a descriptor"
	keyRotated       = "the key is rotated"
	oldKeyTried      = "an old key is tried on every member"
)

var encryptedEvents = []string{membersLie, answerAltered, recordForged, descriptorForged, keyRotated, oldKeyTried}

// chooseKey encrypts the pool of every third seed, unless that has format 1.
func (w *world) chooseKey() {
	if w.seed%3 == 0 && w.config.Format == 2 {
		w.config.Encryption = &pool.Encryption{Key: pool.NewKey()}
	}
}

// unsealed returns a record's CBOR, and any other file as it is. It needs the lock.
func (w *world) unsealed(name string, data []byte) []byte {
	if w.config.Encryption == nil || len(data) == 0 {
		return data
	}
	var err error
	if at, ok := parseName(name); ok && at.area == "records" {
		data, err = w.book.Record(at.dir, at.file, data)
	} else if w.book == nil && strings.Contains(name, "/epoch.") {
		w.book, err = bythebook.Open(data, w.config.Encryption.Key.Bytes())
	}
	if err != nil {
		w.violate("", "a member is given %s, which cannot be decrypted: %v", name, err)
	}
	return data
}

// corrupt may make liars of some members of an encrypted pool, until it has recovered.
func (w *world) corrupt() {
	if w.config.Encryption == nil || w.wounded || !chance(w.random, 30) {
		return
	}
	if w.recover(); w.failed() {
		return
	}
	w.tryDiscarded()
	// That collection may have committed a dead writer's proposal, which repair has yet to complete.
	var incomplete bool
	if w.locked(func() { incomplete = len(w.markers()) > 0 }); incomplete {
		w.makeWhole(false)
	}
	positions := w.somePositions(pick(w.random, w.d-1, 1+w.random.IntN(w.d-1)))
	w.locked(func() {
		if w.logf("", "members %v lie", positions); len(positions) == w.d-1 {
			w.tally[membersLie]++
		}
		w.whole = false
		w.wound(positions)
		for _, position := range positions {
			insert(&w.liars, w.location(position), true)
			w.forgeRecords(position)
		}
	})
	// Every object is complete, and so must outlast them.
	if err := w.unhampered("reader", w.readEverything); err != nil {
		w.locked(func() { w.violate("", "with %d liars: %v", len(positions), err) })
	}
	w.locked(func() { w.forgeDescriptor(positions[0]) })
}

// tryDiscarded needs a pool that is whole and calm. Only a collection removes what a member applied late.
func (w *world) tryDiscarded() {
	if len(w.discarded) == 0 || w.unhampered("collector", func(p *process) error { return w.upkeep(p, scrub.Collect, scrub.Options{}) }) != nil {
		return
	}
	w.locked(func() {
		w.happen(oldKeyTried)
		for position := range w.n {
			for _, key := range w.discarded {
				if names := w.openedBy(key, w.member(position)); len(names) > 0 {
					w.violate("", "a key that was rotated away opens %q on member %d", names, position)
				}
			}
			if len(w.openedBy(w.config.Encryption.Key, w.member(position))) < 2 && w.config.Encryption.Previous == nil {
				w.violate("", "member %d lacks a copy of the wrapped key in force", position)
			}
		}
	})
}

// openedBy names the descriptors and wrapped keys that a key opens.
func (w *world) openedBy(key *pool.Key, b *memory.Bucket) (names []string) {
	for _, f := range slices.Concat(b.Files("/epoch."), b.Files("/wrapped/")) {
		_, asDescriptor := bythebook.Open(f.Data, key.Bytes())
		_, asCopy := bythebook.Unwrap(w.config.ID, strings.TrimPrefix(path.Ext(f.Name), "."), key.Bytes())
		if !w.foreign[f.Name] && (asDescriptor == nil || asCopy == nil) {
			names = append(names, f.Name)
		}
	}
	return names
}

// sawLoss is a violation, unless members lie: a write may then have had too few others. It needs the lock.
func (w *world) sawLoss(subject, report string) {
	if w.liars == nil {
		w.violate(subject, "%s", report)
	}
}

// endLies needs the lock.
func (w *world) endLies() {
	for _, retract := range w.retractions {
		retract()
	}
	if w.liars != nil {
		w.noteSilentLoss("") // only a scrub clears what was reported meanwhile
	}
	w.liars, w.retractions = nil, nil
}

// forgeRecords outranks some records with a copy, or with a deletion that has a plain pool's sum.
func (w *world) forgeRecords(position int) {
	for _, f := range w.member(position).Files("/records/") {
		at, _ := parseName(f.Name)
		if w.foreign[f.Name] || !chance(w.random, 20) {
			continue
		}
		name := "8" + at.file[1:]
		if chance(w.random, 50) {
			name = name[:48] + ".d.0.1.."
			sum := sha256.Sum256([]byte(w.config.ID + "/" + at.dir + name + "0\n"))
			name, f.Data = fmt.Sprintf("%s%x", name, binary.BigEndian.Uint64(sum[:])), nil
		}
		f.Name = path.Dir(f.Name) + "/" + name
		w.member(position).Write(f)
		w.noteForeign(f.Name)
		insert(&w.forged, f.Name, true)
		w.tally[recordForged]++
	}
}

var storedDescriptor = regexp.MustCompile(`"sha256":"\w+","descriptor":(.*"epoch":)\d+(.*"claim":")\w+(.*),"mac"`)

// forgeDescriptor announces a later epoch, with a right checksum and the MAC of another.
func (w *world) forgeDescriptor(position int) {
	b := w.member(position)
	held := slices.DeleteFunc(b.Files("/epoch."), func(f memory.File) bool { return w.foreign[f.Name] })[0]
	parts := storedDescriptor.FindSubmatch(held.Data)
	body := fmt.Appendf(nil, "%s999%sf00d%s", parts[1], parts[2], parts[3])
	forged := memory.File{
		Name: fmt.Sprintf("lrcpool/control/epoch.%s.999.f00d", w.config.ID),
		Data: bytes.Replace(held.Data, parts[0], fmt.Appendf(nil, `"sha256":"%x","descriptor":%s,"mac"`, sha256.Sum256(body), body), 1),
	}
	b.Write(forged)
	w.retractions = append(w.retractions, func() { b.Remove(forged.Name) })
	w.happen(descriptorForged, position)
}

// lie has a liar change a bit of its answer, or give the bytes of another place. It needs the lock.
func (r *request) lie(body io.ReadCloser, offset int64) io.ReadCloser {
	if !r.w.liars[r.location] || body == nil || chance(r.random, 30) {
		return body
	}
	data, _ := io.ReadAll(body) // it is in memory
	if len(data) == 0 {
		return body
	}
	r.w.tally[answerAltered]++
	// A neighbour's file in the same directory, or the liar's own.
	dir := path.Dir(r.name)
	if at, ok := parseName(r.name); ok {
		dir = "/" + at.area + "/" + at.dir
	}
	if others := r.w.member(r.random.IntN(r.w.n)).Files(dir); len(others) > 0 && chance(r.random, 50) {
		other := pick(r.random, others...).Data
		copy(data, other[min(pick(r.random, 0, offset), int64(len(other))):])
	} else {
		data[r.random.IntN(len(data))] ^= 1 << r.random.IntN(8)
	}
	return io.NopCloser(bytes.NewReader(data))
}

// startRotation starts a job that rotates the key, or goes on with a rotation. The
// old key is thrown away as soon as one succeeds, so no later process may need it.
func (w *world) startRotation(start func(percent int, name string, work func(*process, *rand.Rand) error)) {
	if w.config.Encryption == nil {
		return
	}
	start(25, "rotator", func(p *process, _ *rand.Rand) error {
		var given *pool.Encryption
		w.locked(func() {
			if given = w.config.Encryption; given.Previous == nil {
				given = &pool.Encryption{Key: pool.NewKey(), Previous: given.Key}
				w.config.Encryption = given
			}
		})
		left, err := p.RotateKey(w.ctx, given)
		w.locked(func() {
			if err == nil && len(left) == 0 {
				w.discarded = append(w.discarded, given.Previous)
			}
			if err == nil && w.config.Encryption == given {
				w.happen(keyRotated, p.name)
				w.config.Encryption = &pool.Encryption{Key: given.Key}
			}
		})
		return err
	})
}
