package coder

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/lrcpool/lrcpool/gfmath"
)

// rank is that of the given columns. Unlike Recoverable it does not trust d.
func rank(c *Code, positions []int) int {
	span := gfmath.NewSpan(c.field)
	for _, position := range positions {
		span.Add(c.columns[position])
	}
	return span.Rank()
}

// vector is a code computed independently of this package.
type vector struct {
	Spec
	Name          string      `json:"name"`
	Groups        [][]int     `json:"groups"`
	D             int         `json:"d"`
	Generator     [][]int     `json:"generator"`
	FatalPatterns map[int]int `json:"fatalPatterns"`
}

func loadVectors(t testing.TB) []vector {
	t.Helper()
	text, err := os.ReadFile("testdata/vectors.json")
	if err != nil {
		t.Fatal(err)
	}
	var vectors []vector
	if err := json.Unmarshal(text, &vectors); err != nil || len(vectors) != 9 {
		t.Fatalf("read %d vectors: %v", len(vectors), err)
	}
	for i := range vectors {
		v := &vectors[i]
		f, err := gfmath.NewField(v.Q)
		if err != nil {
			t.Fatal(err)
		}
		v.Family, v.Points = FamilyCustom, v.Groups
		v.DataPositions = v.spreadData(f)
	}
	return vectors
}

func TestVectors(t *testing.T) {
	for _, v := range loadVectors(t) {
		t.Run(v.Name, func(t *testing.T) {
			c := mustNew(t, v.Spec)
			if !reflect.DeepEqual(c.Generator(), v.Generator) || c.D() != v.D {
				t.Errorf("d = %d and generator %v, want %d and %v", c.D(), c.Generator(), v.D, v.Generator)
			}
			for losses, want := range v.FatalPatterns {
				refused := 0
				for lost := range subsets(c.N(), losses) {
					if !c.Recoverable(without(c, lost)) {
						refused++
					}
				}
				if got := countFatal(c, losses); got != want || refused != want {
					t.Errorf("%d ways of losing %d have rank below k and %d are refused, want %d", got, losses, refused, want)
				}
			}
		})
	}
}

// The families give the vectors' own polynomials, and so the same codes up to
// the order of the points.
func TestResolveFindsTheVectors(t *testing.T) {
	families := []Family{
		FamilySextic, FamilyMultiplicative, FamilyMultiplicative, FamilyAffine, FamilyDickson,
		FamilyCubic, FamilyQuartic, FamilyMultiplicative, FamilyAdditive,
	}
	points := func(s Spec) []int { return slices.Sorted(slices.Values(slices.Concat(s.Points...))) }
	for i, v := range loadVectors(t) {
		c := mustCode(t, Params{Q: v.Q, R: v.R, Delta: v.Delta, K: v.K, N: v.N, Family: families[i]})
		got := c.Spec()
		if got.Construction != v.Construction || !slices.Equal(got.G, v.G) || !slices.Equal(got.G1, v.G1) ||
			!slices.Equal(got.ShortPoints, v.ShortPoints) || !slices.Equal(points(got), points(v.Spec)) {
			t.Errorf("%s: got %+v, want %+v", v.Name, got, v.Spec)
		}
		if families[i] == FamilyMultiplicative && !reflect.DeepEqual(c.Generator(), v.Generator) {
			t.Errorf("%s: generator %v, want %v", v.Name, c.Generator(), v.Generator)
		}
	}
}

func TestLongCodeReturnsBytesWith42Lost(t *testing.T) {
	c := mustCode(t, Params{Q: 49, R: 6, Delta: 19, K: 7, N: 67})
	random := seeded(49)
	stripe := encoded(t, c, 10_000, randomBytes(random))
	for range 20 {
		lost := random.Perm(67)[:42]
		rebuild(t, c, stripe, lost, without(c, lost))
	}
}

func TestThreeSitesSurviveEverySixLosses(t *testing.T) {
	c := mustCode(t, threeSites)
	stripe := encoded(t, c, 300, randomBytes(seeded(1)))
	patterns := 0
	for losses := 1; losses <= 6; losses++ {
		for lost := range subsets(14, losses) {
			rebuild(t, c, stripe, lost, without(c, lost))
			patterns++
		}
	}
	if patterns != 6475 {
		t.Errorf("tried %d patterns, want 6475", patterns)
	}
}

// Each row of Table 1 gives a length, and by how much it passes the longest
// Tamo–Barg code of the same polynomial.
func TestTable1(t *testing.T) {
	type row struct {
		family            Family
		construction      Construction
		q, degree, delta  int
		increase, longest int
	}
	var rows []row
	for _, c := range [][3]int{{9, 2, 3}, {16, 3, 4}, {25, 4, 5}, {27, 2, 3}, {64, 3, 4}, {64, 7, 8}, {81, 2, 9}, {256, 3, 4}, {256, 5, 16}} {
		q, m, h := c[0], c[1], c[2]
		rows = append(rows, row{FamilyAffine, ConstructionA, q, m * h, 2, h, q})
	}
	for _, c := range [][2]int{{8, 3}, {32, 3}, {32, 11}, {64, 5}, {64, 13}, {128, 43}, {512, 9}, {512, 19}} {
		q, m := c[0], c[1]
		rows = append(rows, row{FamilyDickson, ConstructionA, q, m, 2, (m + 1) / 2, m*(q/(2*m)) + (m+1)/2})
	}
	for _, c := range [][3]int{{7, 3, 2}, {16, 5, 3}, {17, 4, 3}, {49, 24, 19}, {64, 9, 4}, {256, 5, 2}, {256, 17, 9}} {
		q, h, delta := c[0], c[1], c[2]
		rows = append(rows, row{FamilyMultiplicative, ConstructionB, q, h, delta, delta, q + delta - 1})
	}
	for _, q := range []int{5, 11, 17, 23, 29, 125, 257} {
		rows = append(rows, row{FamilyCubic, ConstructionB, q, 3, 2, 2, (q + 5) / 2})
	}
	for _, row := range rows {
		t.Run(fmt.Sprintf("%s/q=%d/degree=%d", row.family, row.q, row.degree), func(t *testing.T) {
			r := row.degree - row.delta + 1
			p := Params{Q: row.q, R: r, Delta: row.delta, K: r + 1, N: row.longest, Family: row.family, Construction: row.construction}
			c := mustCode(t, p)
			if tamoBarg := row.degree * c.FibreCounts()[row.degree]; c.N()-tamoBarg != row.increase {
				t.Errorf("n = %d and Tamo–Barg reaches %d, want %d less", c.N(), tamoBarg, row.increase)
			}
			checkCode(t, c, seeded(row.q))
			p.N, p.Construction = p.N+1, ConstructionAuto
			if works(p, 0) {
				t.Errorf("n = %d works too", p.N)
			}
		})
	}
}

func TestFamiliesHaveThePapersFibreCounts(t *testing.T) {
	for q := 5; q <= 256; q++ {
		f, err := gfmath.NewField(q)
		if err != nil {
			continue
		}
		check := func(name Family, m, variant, want int) {
			if fam := familyNamed(name); fam.exists(q, f.Characteristic(), m) {
				if got := len(newFibres(f, fam.polynomials(f, m)[variant]).full); got != want {
					t.Errorf("%s of degree %d over GF(%d): G(f) = %d, want %d", name, m, q, got, want)
				}
			}
		}
		check(FamilyCubic, 3, 0, (q+1)/6)
		check(FamilyQuartic, 4, 0, (q-3)/8)
		check(FamilySextic, 6, 0, (q-3)/6)
		for m := 3; m <= 32; m++ {
			h, _ := splitAffine(q, f.Characteristic(), m)
			check(FamilyMultiplicative, m, 0, (q-1)/m)
			check(FamilyAdditive, m, 0, q/m)
			check(FamilyAffine, m, 0, (q-h)/m)
			square, other := q/(2*m), q/(2*m)
			if q%2 == 1 && q%m == 1 {
				square = (q - 3) / (2 * m)
			} else if q%2 == 1 {
				other = (q + 1) / (2 * m)
			}
			check(FamilyDickson, m, 0, square)
			check(FamilyDickson, m, 1, other)
		}
	}
}
