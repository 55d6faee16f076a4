//go:build simulator

// Package sim runs a storage engine on members in memory, in virtual time, under
// faults that one seed chooses. docs/internals/testing.md describes the method.
//
// It knows no engine. A driver supplies an [Engine], whose processes serve a
// [Client] and run [Jobs], and calls [Seeds] and [Repeat] from its tests.
//
// One lock, the World's, guards all that changes. A function that "needs the
// lock" is called with it held and never waits. Any other is called without it.
package sim
