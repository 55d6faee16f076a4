package coder_test

import (
	"fmt"
	"log"

	"github.com/lrcpool/lrcpool/coder"
)

// Encode a stripe, lose a shard, and rebuild it from its own group.
func Example() {
	spec, err := coder.Resolve(coder.Params{R: 4, Delta: 2, K: 7, N: 14})
	if err != nil {
		log.Fatal(err)
	}
	code, err := coder.New(spec)
	if err != nil {
		log.Fatal(err)
	}

	const blockLen = 3
	shards := make([][]byte, code.N())
	for position := range shards {
		shards[position] = make([]byte, code.ShardSize(position, blockLen))
	}
	data := "MonTueWedThuFriSatSun"
	for block, position := range code.DataPositions() {
		copy(shards[position], data[block*blockLen:])
	}
	if err := code.Encode(shards); err != nil {
		log.Fatal(err)
	}

	clear(shards[5])
	recovery, err := code.Recovery([]int{5}, []int{0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 12, 13})
	if err != nil {
		log.Fatal(err)
	}
	if err := recovery.Apply(shards, blockLen); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s from positions %v\n", shards[5], recovery.Inputs())
	// Output: Thu from positions [4 6 7 8]
}

// Construction B makes a code longer than its field: the paper's Example 2.
func ExampleResolve() {
	params := coder.Params{Q: 17, R: 2, Delta: 3, K: 7, N: 19}
	spec, err := coder.Resolve(params)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(spec.Family, spec.Construction, spec.Points, "d =", params.Distance())
	// Output: Multiplicative B [[1 4 13 16] [6 7 10 11] [3 5 12 14] [2 8 9 15]] d = 7
}

func ExampleRefusal() {
	_, err := coder.Resolve(coder.Params{R: 4, Delta: 2, K: 3, N: 14})
	fmt.Println(err)
	// Output: k = 3 is below r = 4, and the constructions need r <= k; nearest that works: k = 4
}
