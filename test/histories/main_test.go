package histories_test

import (
	"runtime"
	"testing"
)

// TestMain parks goroutines with deep stacks. Go sizes a new stack by the mean of those in use, and
// every member request here has a goroutine: growing theirs would take a fifth of the time.
func TestMain(m *testing.M) {
	end := make(chan struct{})
	defer close(end)
	for range 2000 {
		go func() {
			var depth [13 << 10]byte
			<-end
			runtime.KeepAlive(&depth)
		}()
	}
	m.Run()
}
