package main

import (
	"os"
	"runtime/pprof"

	"github.com/spf13/cobra"
)

// bench/run adds this file to cmd/lrcpool when it is asked for profiles.
func init() {
	file, err := os.Create(os.Getenv("LRCPOOL_CPU_PROFILE"))
	if err == nil {
		err = pprof.StartCPUProfile(file)
	}
	if err != nil {
		panic(err)
	}
	cobra.OnFinalize(pprof.StopCPUProfile)
}
