//go:build simulator

package sim

import (
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

const (
	clients          = 4
	clientOperations = 10
	// The clients fight over one generation of keys at a time, and then leave it to age.
	generationRounds = 3
)

// longName makes keys that a directory cannot spell out.
var longName = strings.Repeat("long", 76)

// workload is what clients have done and seen.
type workload struct {
	// Source is what encoders copy. A history may set it aside, under the lock.
	Source Source
	// originals has all the values that it has had, by key.
	originals map[string][]int

	// steps is by subject.
	steps map[string][]step
	// contents are by value, and values by ETag. repeatable has the values that a key can be given twice.
	contents   [][]byte
	values     map[string]int
	repeatable map[int]bool
	lastTag    int
	// offered has, by subject, the values of all objects and parts that were sent for it.
	offered map[string][]int

	// hot has this generation's keys.
	hot, all []string
	// contested, if set, is the one key of this round's clients.
	contested string
	// scratch is a bucket that is created and deleted, with at most one object.
	scratch string
	// scratching counts the operations on its object that are running.
	scratching int
	open       []Upload
}

// NextKeys chooses the keys of a round, and changes some in the source.
func (w *World) NextKeys(round int) {
	w.Lock()
	defer w.Unlock()
	if round%generationRounds == 0 {
		w.scratch = fmt.Sprint(scratchPrefix, round)
		w.hot = nil
		for _, name := range []string{"a", "b", Pick(w.Random, "dir/c", longName)} {
			w.hot = append(w.hot, fmt.Sprintf("%d/%s", round, name))
		}
		w.all = append(w.all, w.hot...)
	}
	w.contested = ""
	if Chance(w.Random, 25) {
		w.contested = Pick(w.Random, Pick(w.Random, w.hot...), Pick(w.Random, w.all...))
	}
	for range Pick(w.Random, 0, 0, 1, 1, 3) {
		w.ChangeSource(Pick(w.Random, Pick(w.Random, w.hot...), Pick(w.Random, w.hot...), Pick(w.Random, w.all...)))
	}
	if len(w.Source) > 0 && Chance(w.Random, 30) {
		delete(w.Source, Pick(w.Random, slices.Sorted(maps.Keys(w.Source))...))
	}
}

// someBytes are too few for shards, or fit one stripe, or rarely need two.
func (w *World) someBytes(random *rand.Rand) []byte {
	size := 8 + random.IntN(50) + Pick(random, 0, 4100)
	if random.IntN(150) == 0 {
		size += w.stripe()
	}
	return RandomBytes(random, size)
}

func (w *World) stripe() int { return w.Code.K() * 64 << 10 }

// RandomBytes do not repeat.
func RandomBytes(random *rand.Rand, size int) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], random.Uint64())
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data) // never fails
	return data
}

func etagOf(data []byte) string { return fmt.Sprintf("%x", md5.Sum(data)) }

// valueOf numbers the contents of an object or a part. It needs the lock.
func (w *World) valueOf(etag string, data []byte) int {
	if w.values[etag] == absent {
		w.contents = append(w.contents, data)
		insert(&w.values, etag, len(w.contents))
	}
	return w.values[etag]
}

// identify returns the value and the bytes that an ETag stands for. That of no object is "".
func (w *World) identify(etag string) (value int, data []byte, err error) {
	if etag == "" {
		return absent, nil, nil
	}
	w.Lock()
	defer w.Unlock()
	value = w.values[etag]
	if value == absent {
		return absent, nil, fmt.Errorf("nobody wrote the ETag %s", etag)
	}
	return value, w.contents[value-1], nil
}

func (w *World) nextTag() int {
	w.Lock()
	defer w.Unlock()
	w.lastTag++
	return w.lastTag
}

var conditionalVerbs = []string{"create", "create", "swap", "swap", "swap", "delete if"}

// verbs are those that every engine has.
var verbs = slices.Concat(
	slices.Repeat([]string{"put"}, 7),
	slices.Repeat([]string{"get"}, 9),
	slices.Repeat([]string{"delete", "part", "complete", "head bucket"}, 3),
	slices.Repeat([]string{"list", "tag", "delete bucket", "create bucket", "scratch"}, 2),
	[]string{"scratch", "copy", "upload", "abort", "list buckets", "delete many", "list folders"},
	slices.Repeat([]string{"touch", "cors"}, 2),
	conditionalVerbs,
)

func (w *World) startClients() (running []<-chan struct{}) {
	for range clients {
		running = append(running, w.StartClient())
	}
	return running
}

// StartClient has a client make some operations at random, through the gateways.
func (w *World) StartClient() <-chan struct{} {
	return w.Spawn(func(random *rand.Rand) {
		for range clientOperations {
			time.Sleep(1 + UpTo(random, 10*w.Latency))
			op := w.chooseOperation(random)
			if op != nil {
				_ = op.perform() // logged
			}
		}
	})
}

// chooseOperation returns nil if no gateway can take one.
func (w *World) chooseOperation(random *rand.Rand) *operation {
	w.Lock()
	defer w.Unlock()
	op := &operation{World: w, random: random, call: w.now()}
	op.verb = Pick(random, w.Verbs...)
	op.key = Pick(random, w.hot...)
	if Chance(random, 15) {
		op.verb = Pick(random, "get", "delete", "create")
		op.key = Pick(random, w.all...)
	}
	if w.contested != "" {
		op.verb = Pick(random, Pick(random, conditionalVerbs...), Pick(random, conditionalVerbs...), "swap", Pick(random, "get", "tag", "put", "delete"))
		op.key = w.contested
	}
	awake := slices.DeleteFunc(slices.Clone(w.gateways[:]), func(p *Process) bool { return p.dead || p.resumed != nil })
	if len(awake) == 0 || w.Violation != nil {
		return nil
	}
	op.p = Pick(random, awake...)
	return op
}
