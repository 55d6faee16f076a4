// Package gfmath is arithmetic in the finite fields of up to 65,536 elements:
// scalars, polynomials, spans of vectors, and linear maps on byte buffers.
package gfmath

import (
	"fmt"
	"slices"
	"sync"
)

// MaxOrder is the number of elements of the largest field.
const MaxOrder = 1 << 16

// Field is GF(q) with q = pᵐ. An element is the integer Σ cᵢpⁱ of its
// coefficients in the basis 1, u, u², …, where u is a root of the modulus.
// Methods may panic on integers outside [0, q). A Field is immutable and safe
// for concurrent use; get one from NewField.
type Field struct {
	q, p, m int
	modulus Poly
	exp     []uint16 // exp[i] = uⁱ, twice over so that two logarithms may be added
	log     []uint16
	// onePlus[i] = 1 + uⁱ, twice over. Only odd extension fields add through it.
	onePlus []uint16
	word    func() *word // how an odd field reads bytes
}

// extensionFields keeps the 93 fields whose modulus takes a search.
var extensionFields sync.Map

// NewField returns GF(q) for a prime power q up to MaxOrder.
func NewField(q int) (*Field, error) {
	p, m, ok := PrimePower(q)
	if !ok {
		return nil, fmt.Errorf("q = %d is not a prime power from 2 to %d", q, MaxOrder)
	}
	return fieldOf(p, m), nil
}

// PrimePower reports whether q = pᵐ is the order of a field of this package.
func PrimePower(q int) (p, m int, ok bool) {
	if q < 2 || q > MaxOrder {
		return 0, 0, false
	}
	primes := primeFactors(q)
	if len(primes) != 1 {
		return 0, 0, false
	}
	for ; q > 1; q /= primes[0] {
		m++
	}
	return primes[0], m, true
}

func fieldOf(p, m int) *Field {
	if m == 1 {
		u := primitiveRoot(p)
		return tabulate(p, 1, nil, func(a int) int { return int(int64(a) * int64(u) % int64(p)) })
	}
	cached, _ := extensionFields.Load(power(p, m))
	if f, ok := cached.(*Field); ok {
		return f
	}
	modulus := conway(p, m)
	f := tabulate(p, m, modulus, func(a int) int { return timesRoot(p, modulus, a) })
	extensionFields.Store(f.q, f)
	return f
}

func tabulate(p, m int, modulus Poly, timesU func(int) int) *Field {
	q := power(p, m)
	f := &Field{q: q, p: p, m: m, modulus: modulus, exp: make([]uint16, 2*(q-1)), log: make([]uint16, q)}
	for i, a := 0, 1; i < q-1; i, a = i+1, timesU(a) {
		f.exp[i], f.exp[i+q-1], f.log[a] = uint16(a), uint16(a), uint16(i)
	}
	if p != 2 && m > 1 {
		f.onePlus = make([]uint16, len(f.exp))
		for i, a := range f.exp {
			c := int(a) % p
			f.onePlus[i] = uint16(int(a) - c + (c+1)%p)
		}
	}
	f.word = sync.OnceValue(func() *word { return chooseWord(p, m) })
	return f
}

// Order returns q.
func (f *Field) Order() int { return f.q }

// Characteristic returns p.
func (f *Field) Characteristic() int { return f.p }

// Modulus returns the Conway polynomial of the field, which is primitive, or
// nil for a prime field.
func (f *Field) Modulus() Poly { return slices.Clone(f.modulus) }

// Add returns a + b.
func (f *Field) Add(a, b int) int {
	switch {
	case f.p == 2:
		return a ^ b
	case f.m == 1:
		if a+b >= f.q {
			return a + b - f.q
		}
		return a + b
	case a == 0 || b == 0:
		return a + b
	}
	// a + b = a·(1 + b/a).
	return f.Mul(a, int(f.onePlus[int(f.log[b])+f.q-1-int(f.log[a])]))
}

// Neg returns −a.
func (f *Field) Neg(a int) int { return f.Mul(a, f.p-1) }

// Sub returns a − b.
func (f *Field) Sub(a, b int) int { return f.Add(a, f.Neg(b)) }

// Mul returns a·b.
func (f *Field) Mul(a, b int) int {
	if a == 0 || b == 0 {
		return 0
	}
	return int(f.exp[int(f.log[a])+int(f.log[b])])
}

// Inv returns 1/a. It panics if a is zero.
func (f *Field) Inv(a int) int { return int(f.exp[f.q-1-f.Log(a)]) }

// Exp returns uⁱ for i ≥ 0. The element u generates the multiplicative group;
// in a prime field it is the least primitive root.
func (f *Field) Exp(i int) int { return int(f.exp[i%(f.q-1)]) }

// Log returns the i in [0, q−1) with uⁱ = a. It panics if a is zero.
func (f *Field) Log(a int) int {
	if a == 0 {
		panic("gfmath: zero has no inverse and no logarithm")
	}
	return int(f.log[a])
}

// addScaled adds c·src to the start of dst.
func (f *Field) addScaled(dst, src []int, c int) {
	if c == 0 {
		return
	}
	dst = dst[:len(src)]
	timesC := f.exp[f.log[c]:]
	for i, a := range src {
		switch {
		case a == 0:
		case f.p == 2:
			dst[i] ^= int(timesC[f.log[a]])
		default:
			dst[i] = f.Add(dst[i], int(timesC[f.log[a]]))
		}
	}
}
