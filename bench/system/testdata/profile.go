package main

import (
	"os"
	"runtime/pprof"

	"github.com/spf13/cobra"
)

// bench/run adds this file to cmd/lrcpool when it is asked for profiles.
func init() {
	path := os.Getenv("LRCPOOL_CPU_PROFILE")
	if path == "" {
		return
	}
	file, err := os.Create(path)
	if err == nil {
		err = pprof.StartCPUProfile(file)
	}
	if err != nil {
		panic(err)
	}
	cobra.OnFinalize(pprof.StopCPUProfile)
}
