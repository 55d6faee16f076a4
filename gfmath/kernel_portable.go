package gfmath

import "encoding/binary"

var portableRoutines = routines{
	kernel:      Portable,
	mapBytes:    mapBytesPortable,
	appendTable: appendNibbleTables,
	maxMapped:   8,
	sumDigits:   sumDigitsPortable,
	convert:     convertPortable,
}

func mapBytesPortable(tables []byte, rows [][]byte, in, out []int, from, to int) {
	for j, target := range out {
		// One look-up serves each byte of an input, and eight of them one store.
		dst := rows[target][from:to]
		clear(dst)
		for i, source := range in {
			nibbles := (*[32]byte)(tables[32*(i*len(out)+j):])
			var t [256]byte
			for x := range t {
				t[x] = nibbles[x&15] ^ nibbles[16+x>>4]
			}
			src := rows[source][from:to]
			for x := 0; x+8 <= len(src); x += 8 {
				s, d := (*[8]byte)(src[x:]), dst[x:x+8]
				images := uint64(t[s[0]]) | uint64(t[s[1]])<<8 | uint64(t[s[2]])<<16 | uint64(t[s[3]])<<24 |
					uint64(t[s[4]])<<32 | uint64(t[s[5]])<<40 | uint64(t[s[6]])<<48 | uint64(t[s[7]])<<56
				binary.LittleEndian.PutUint64(d, binary.LittleEndian.Uint64(d)^images)
			}
		}
	}
}

// sumDigitsPortable keeps four 16-bit sums in each uint64: those of the even
// bytes of a word in one, and those of the odd bytes in another.
func sumDigitsPortable(tables []byte, rows [][]byte, in, out []int, size int, p *divisor) {
	const evenBytes = 0x00ff00ff00ff00ff
	for from := 0; from < size; from += lanes {
		for j, target := range out {
			var even, odd [lanes / 8]uint64
			room := p.batch
			for i := 0; i < len(in); i += 2 {
				if room == 0 {
					p.reduce(&even)
					p.reduce(&odd)
					room = p.batch
				}
				room--
				pair := tables[2*i*len(out)+4*j:]
				c0, c1 := uint64(pair[0]), uint64(pair[1])
				row0, row1 := (*[lanes]byte)(rows[in[i]][from:]), (*[lanes]byte)(rows[in[i+1]][from:])
				for x := range even {
					a, b := binary.LittleEndian.Uint64(row0[8*x:]), binary.LittleEndian.Uint64(row1[8*x:])
					even[x] += a&evenBytes*c0 + b&evenBytes*c1
					odd[x] += a>>8&evenBytes*c0 + b>>8&evenBytes*c1
				}
			}
			p.reduce(&even)
			p.reduce(&odd)
			for x := range even {
				binary.LittleEndian.PutUint64(rows[target][from+8*x:], even[x]|odd[x]<<8)
			}
		}
	}
}

// reduce takes every 16-bit sum modulo the radix.
func (p *divisor) reduce(sums *[lanes / 8]uint64) {
	const halves, ones = 0x0000ffff0000ffff, 0x0001000100010001
	radix, reciprocal := uint64(p.radix), uint64(p.reciprocal)
	for i, x := range sums {
		x -= (x&halves*reciprocal>>16&halves | x>>16&halves*reciprocal&^halves) * radix
		// Each sum is now below 2·radix; the addition sets bit 15 of those ≥ radix.
		sums[i] = x - (x+(0x8000-radix)*ones)>>15&ones*radix
	}
}

func convertPortable(dst, src []byte, c *conversion) {
	var state [lanes]uint16
	from, to := uint16(c.from.radix), uint16(c.to.radix)
	reciprocal := 1<<32/uint64(to) + 1 // exact for 16-bit dividends
	in, out := c.firstIn*lanes, c.firstOut*lanes
	for _, takes := range c.takes {
		if takes {
			for i, digit := range (*[lanes]byte)(src[in:]) {
				state[i] = state[i]*from + uint16(digit)
			}
			in += c.direction * lanes
			continue
		}
		row := (*[lanes]byte)(dst[out:])
		for i := range state {
			quotient := uint16(uint64(state[i]) * reciprocal >> 32)
			row[i], state[i] = byte(state[i]-quotient*to), quotient
		}
		out += c.direction * lanes
	}
}

// The primes above maxNarrowPrime have two-byte digits and no vector routines.

// sumWideDigits is sumDigits for two-byte digits, with one row of coefficients
// for each output.
func sumWideDigits(matrix [][]int, rows [][]byte, in, out []int, size int, p *divisor) {
	for from := 0; from < size; from += 2 * lanes {
		for j, target := range out {
			var sums [lanes]uint64
			for i, source := range in {
				c, row := uint64(matrix[j][i]), (*[2 * lanes]byte)(rows[source][from:])
				for x := range sums {
					sums[x] += c * uint64(binary.LittleEndian.Uint16(row[2*x:]))
				}
			}
			row := (*[2 * lanes]byte)(rows[target][from:])
			for x := range sums {
				binary.LittleEndian.PutUint16(row[2*x:], uint16(sums[x]%uint64(p.radix)))
			}
		}
	}
}

// convertWide runs a conversion between bytes and two-byte digits.
func convertWide(dst, src []byte, c *conversion) {
	var state [lanes]uint32
	in, out := c.firstIn, c.firstOut
	from, to := c.from.radix, c.to.radix
	for _, takes := range c.takes {
		switch {
		case takes && from == byteRadix:
			for i, b := range (*[lanes]byte)(src[in*lanes:]) {
				state[i] = state[i]<<8 | uint32(b)
			}
		case takes:
			row := (*[2 * lanes]byte)(src[in*2*lanes:])
			for i := range state {
				state[i] = state[i]*from + uint32(binary.LittleEndian.Uint16(row[2*i:]))
			}
		case to == byteRadix:
			row := (*[lanes]byte)(dst[out*lanes:])
			for i := range state {
				row[i], state[i] = byte(state[i]), state[i]>>8
			}
		default:
			row := (*[2 * lanes]byte)(dst[out*2*lanes:])
			for i := range state {
				binary.LittleEndian.PutUint16(row[2*i:], uint16(state[i]%to))
				state[i] /= to
			}
		}
		if takes {
			in += c.direction
		} else {
			out += c.direction
		}
	}
}
