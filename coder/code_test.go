package coder

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/lrcpool/lrcpool/gfmath"
)

// These bytes are the stored format. If they change, pools become unreadable.
func TestShardsArePinned(t *testing.T) {
	for q, want := range map[int]string{
		16: "452b37d16de85e07", 64: "5de1cb6616e9ae4c", 256: "3435a6c7cf479117", 512: "eabe4c2bd49f26ad", 65536: "7002789d65314392",
		17: "e67bc140030ec893", 27: "283b311229d698ce", 49: "3d608b488fc58a1b", 127: "d60a634489d623ac",
		131: "8fdf80c321046115", 65521: "fd365b1f456b432f",
	} {
		c, all := mustCode(t, Params{Q: q, R: 2, Delta: 3, K: 4, N: 11}), sha256.New()
		for _, blockLen := range []int{1, 100, 20_001} {
			state := uint32(1)
			all.Write(slices.Concat(encoded(t, c, blockLen, func() byte {
				state = state*1664525 + 1013904223
				return byte(state >> 24)
			})...))
		}
		if got := fmt.Sprintf("%x", all.Sum(nil)[:8]); got != want {
			t.Errorf("GF(%d): the shards hash to %s, want %s", q, got, want)
		}
	}
}

// In GF(256) the bytes at one offset are a word of the paper's code, times the multipliers.
func TestShardsAreCodewordsOfTheGenerator(t *testing.T) {
	c := mustCode(t, threeSites)
	code := gfmath.NewSpan(c.field)
	for _, row := range c.Generator() {
		code.Add(row)
	}
	stripe := encoded(t, c, 300, randomBytes(seeded(1)))
	for offset := range 300 {
		var word []int
		for position, shard := range stripe {
			word = append(word, c.field.Mul(int(shard[offset]), c.field.Inv(c.spec.Multipliers[position])))
		}
		if _, ok := code.Express(word); !ok {
			t.Fatalf("%v is no codeword", word)
		}
	}
}

func TestAGroupsShardsSumToZero(t *testing.T) {
	for _, p := range []Params{threeSites, {Q: 64, R: 2, Delta: 2, K: 3, N: 6}, {Q: 16, R: 3, Delta: 2, K: 5, N: 18}, {R: 7, Delta: 2, K: 7, N: 19}} {
		c := mustCode(t, p)
		stripe := encoded(t, c, 300, randomBytes(seeded(1)))
		for _, group := range c.Groups() {
			sum := make([]byte, 300)
			for _, position := range group {
				subtle.XORBytes(sum, sum, stripe[position])
			}
			if slices.Max(sum) != 0 {
				t.Errorf("%+v: group %v sums to %x", p, group, sum)
			}
		}
	}
}

func TestRecoveryReadsLittle(t *testing.T) {
	c := mustCode(t, threeSites) // groups 0-3, 4-8 and 9-13
	stripe := encoded(t, c, 200, randomBytes(seeded(1)))
	for _, test := range []struct {
		name                    string
		want, available, inputs []int
	}{
		{"a full group", []int{5}, without(c, []int{5}), []int{4, 6, 7, 8}},
		{"the short group", []int{0}, without(c, []int{0}), []int{1, 2, 3}},
		{"two groups", []int{0, 9}, without(c, []int{0, 9}), []int{1, 2, 3, 10, 11, 12, 13}},
		{"below rank k", []int{5}, []int{8, 7, 6, 4}, []int{4, 6, 7, 8}},
		{"survivors, then preference", []int{4, 5}, []int{13, 12, 11, 10, 9, 0, 1, 2, 3, 6, 7, 8}, []int{6, 7, 8, 10, 11, 12, 13}},
		{"wanted but listed, and repeats", []int{5, 5}, []int{5, 4, 4, 6, 7, 8}, []int{4, 6, 7, 8}},
		{"nothing", nil, nil, nil},
	} {
		if got := rebuild(t, c, stripe, test.want, test.available); !slices.Equal(got, test.inputs) {
			t.Errorf("%s: reads %v, want %v", test.name, got, test.inputs)
		}
	}
}

func TestMisuseIsAnError(t *testing.T) {
	c := mustCode(t, threeSites)
	for _, position := range []int{-1, 14} {
		if _, err := c.Recovery([]int{position}, nil); err == nil || errors.Is(err, ErrUnrecoverable) {
			t.Errorf("wanting %d: %v", position, err)
		}
		if c.Recoverable([]int{position, 0, 0, 1, 4, 5, 6, 9}) {
			t.Errorf("%d counted as a position", position)
		}
	}
	stripe := encoded(t, c, 200, randomBytes(seeded(1)))
	stripe[13] = stripe[13][:199]
	if c.Encode(stripe) == nil || c.Encode(stripe[:13]) == nil || c.Encode(nil) == nil {
		t.Error("encoded a misshapen stripe")
	}
}

func TestNewRefusesBrokenSpecs(t *testing.T) {
	for want, spoil := range map[string]func(*Spec){
		"prime power":          func(s *Spec) { s.Q = 0 },
		"modulus":              func(s *Spec) { s.Modulus[1] = 1 },
		"not Auto":             func(s *Spec) { s.Construction = ConstructionAuto },
		"not one of":           func(s *Spec) { s.Construction = "" },
		"limit of 512":         func(s *Spec) { s.R = math.MaxInt },
		"g[0] = 256":           func(s *Spec) { s.G[0] = 256 },
		"g1 has 0 entries":     func(s *Spec) { s.G1 = nil },
		"not a multiple":       func(s *Spec) { s.G1[0]++ },
		"3 short points":       func(s *Spec) { s.ShortPoints = s.ShortPoints[1:] },
		"points[1] has 0":      func(s *Spec) { s.Points[1] = nil },
		"twice":                func(s *Spec) { s.Points[1] = s.Points[0] },
		"has -1":               func(s *Spec) { s.Points[0][0] = -1 },
		"nonzero constant":     func(s *Spec) { s.Points[0][0] = 255 },
		"want k = 7":           func(s *Spec) { s.DataPositions = nil },
		"dataPositions has 14": func(s *Spec) { s.DataPositions[0] = 14 },
		"information set":      func(s *Spec) { s.DataPositions = []int{0, 1, 2, 3, 4, 5, 6} },
		"from 1 to 255":        func(s *Spec) { s.Multipliers[3] = 0 },
		"n = 14 elements":      func(s *Spec) { s.Multipliers = s.Multipliers[1:] },
	} {
		spec := mustCode(t, threeSites).Spec()
		spoil(&spec)
		if _, err := New(spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// Whatever New accepts must be a code with the promised properties.
func FuzzNew(f *testing.F) {
	for _, v := range loadVectors(f) {
		text, err := json.Marshal(v.Spec)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var spec Spec
		if json.Unmarshal(text, &spec) != nil {
			return
		}
		if c, err := New(spec); err == nil {
			checkCode(t, c, seeded(1))
		}
	})
}

func TestStripesAllocateNothing(t *testing.T) {
	for _, p := range benchmarkCodes {
		c := mustCode(t, p)
		stripe := encoded(t, c, 5001, randomBytes(seeded(1)))
		lost := c.DataPositions()[:2]
		left := without(c, lost)
		work := func() {
			r, err := c.Recovery(lost, left)
			if err != nil || r.Apply(stripe, 5001) != nil || c.Encode(stripe) != nil {
				t.Fatalf("%+v failed: %v", p, err)
			}
		}
		// The race detector empties a sync.Pool at random, so the best run counts.
		least := math.Inf(1)
		for range 40 {
			least = min(least, testing.AllocsPerRun(1, work))
		}
		if least > 0 {
			t.Errorf("%+v allocates %v times", p, least)
		}
	}
}

func TestConcurrentUse(t *testing.T) {
	for _, q := range []int{256, 17} {
		c := mustCode(t, Params{Q: q, R: 3, Delta: 2, K: 6, N: 14})
		var workers sync.WaitGroup
		for worker := range 4 {
			workers.Go(func() {
				t.Run(fmt.Sprint(q, worker), func(t *testing.T) {
					random := seeded(worker)
					for range 1500 {
						lost := random.Perm(c.N())[:c.D()-1]
						rebuild(t, c, encoded(t, c, 150, randomBytes(random)), lost, without(c, lost))
					}
				})
			})
		}
		workers.Wait()
		if c.recoveries.size > cacheSize {
			t.Errorf("the cache holds %d bytes", c.recoveries.size)
		}
	}
}
