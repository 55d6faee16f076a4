package main

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/lrcpool/lrcpool/internal/jobs/encode"
)

func TestEncodeSummaryCountsUnreadableObjects(t *testing.T) {
	got := summariseEncode(encode.Report{Scanned: 5, Failed: 2, Skipped: 3, Archived: 3, Forbidden: 2}, encode.Options{})
	if want := "Could not read 3 archived and 2 forbidden; skipped 3 of them.\n"; !strings.HasSuffix(got, want) {
		t.Errorf("got %q, want it to end in %q", got, want)
	}
}

func TestEncodeSummaryHasTheWarnings(t *testing.T) {
	got := summariseEncode(encode.Report{Warnings: []string{"one", "two"}}, encode.Options{})
	if want := "Warning: one.\nWarning: two.\n"; !strings.HasSuffix(got, want) {
		t.Errorf("got %q, want it to end in %q", got, want)
	}
}

func TestReportFileKeepsTheWarningsThatFit(t *testing.T) {
	for count, least := range map[int]int{3: 3, 500: 4} {
		warnings := slices.Repeat([]string{strings.Repeat("w", 200)}, count)
		path := filepath.Join(t.TempDir(), "report")
		written := writeReport(path, encode.Report{Copied: 7, Warnings: warnings}, errors.New(strings.Repeat("e", 5000)))
		data, read := os.ReadFile(path)
		var got struct {
			Error  string
			Report encode.Report
		}
		if err := errors.Join(written, read, json.Unmarshal(data, &got)); err != nil {
			t.Fatal(err)
		}
		if len(data) >= maxReportSize || got.Report.Copied != 7 || len(got.Report.Warnings) < least || len(got.Error) < 500 {
			t.Errorf("of %d warnings it has %d, in %d bytes, and %d bytes of the error", count, len(got.Report.Warnings), len(data), len(got.Error))
		}
	}
}
