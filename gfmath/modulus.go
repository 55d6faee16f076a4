package gfmath

import "slices"

// conway returns the Conway polynomial of degree m ≥ 2 over GF(p): the first
// primitive xᵐ − a₁xᵐ⁻¹ + a₂xᵐ⁻² − …, in lexicographic order of (a₁, a₂, …),
// whose root has as its norm in each subfield that subfield's own root. Computer
// algebra systems use the same, so elements can be compared with theirs.
func conway(p, m int) Poly {
	prime := fieldOf(p, 1)
	q := power(p, m)
	subfields := map[int]Poly{p: {prime.Neg(prime.Exp(1)), 1}}
	for d := 2; d < m; d++ {
		if m%d == 0 {
			subfields[power(p, d)] = fieldOf(p, d).modulus
		}
	}
	// The last digit aₘ is the norm in GF(p), so it is the primitive root.
	for digits := prime.Exp(1); digits < q; digits += p {
		candidate := make(Poly, m+1)
		candidate[m] = 1
		for i, rest := 0, digits; i < m; i, rest = i+1, rest/p {
			candidate[i] = rest % p
			if (m-i)%2 == 1 {
				candidate[i] = prime.Neg(candidate[i])
			}
		}
		if isPrimitive(prime, candidate, q) && hasNorms(prime, candidate, q, subfields) {
			return candidate
		}
	}
	panic("gfmath: every finite field has a Conway polynomial")
}

// isPrimitive reports whether x has order q−1 modulo the candidate.
func isPrimitive(prime *Field, candidate Poly, q int) bool {
	isOne := func(e int) bool { return slices.Equal(prime.powMod(Poly{0, 1}, e, candidate), Poly{1}) }
	return isOne(q-1) && !slices.ContainsFunc(primeFactors(q-1), func(l int) bool { return isOne((q - 1) / l) })
}

func hasNorms(prime *Field, candidate Poly, q int, subfields map[int]Poly) bool {
	for order, modulus := range subfields {
		norm := prime.powMod(Poly{0, 1}, (q-1)/(order-1), candidate)
		if _, rest := prime.DivPoly(prime.Compose(modulus, norm), candidate); len(rest) > 0 {
			return false
		}
	}
	return true
}

// timesRoot multiplies the element a by u without tables.
func timesRoot(p int, modulus Poly, a int) int {
	m := modulus.Degree()
	top := a / power(p, m-1)
	product := 0
	for i, place, shifted := 0, 1, a*p; i < m; i, place, shifted = i+1, place*p, shifted/p {
		product += (shifted + top*(p-modulus[i])) % p * place
	}
	return product
}

// primitiveRoot returns the least generator of the integers modulo the prime p.
func primitiveRoot(p int) int {
	primes := primeFactors(p - 1)
	for u := 1; ; u++ {
		if !slices.ContainsFunc(primes, func(l int) bool { return powerMod(u, (p-1)/l, p) == 1 }) {
			return u
		}
	}
}

// primeFactors returns the distinct primes that divide n.
func primeFactors(n int) []int {
	var primes []int
	for p := 2; p*p <= n; p++ {
		if n%p == 0 {
			primes = append(primes, p)
		}
		for n%p == 0 {
			n /= p
		}
	}
	if n > 1 {
		primes = append(primes, n)
	}
	return primes
}

func power(base, e int) int {
	result := 1
	for range e {
		result *= base
	}
	return result
}

func powerMod(base, e, modulus int) int64 {
	result, n := int64(1), int64(modulus)
	for square := int64(base); e > 0; e, square = e/2, square*square%n {
		if e%2 == 1 {
			result = result * square % n
		}
	}
	return result
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
