package status

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// String draws the report for people.
func (r Report) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "Pool %s is %s\n", strings.TrimPrefix(r.Namespace+"/"+r.Name, "/"), r.State)
	for _, message := range r.Messages {
		fmt.Fprintf(&text, "  %s\n", oneLine(message))
	}
	for _, section := range [][][]string{r.groupRows(), r.memberRows(), append(r.Facts(), r.ReshapeFacts()...), r.taskRows()} {
		if len(section) > 0 {
			text.WriteString("\n" + table(section))
		}
	}
	return text.String()
}

// Sketch draws only the groups, on one line.
func (r Report) Sketch() string {
	groups := fn.Map(r.groupRows(), func(row []string) string { return row[0] + " " + row[1] })
	return strings.Join(groups, "   ")
}

func table(rows [][]string) string {
	var padded, text strings.Builder
	w := tabwriter.NewWriter(&padded, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(w, oneLine(cell), "\t")
		}
		fmt.Fprintln(w)
	}
	_ = w.Flush() // a strings.Builder cannot fail
	for line := range strings.Lines(padded.String()) {
		text.WriteString("  " + strings.TrimRight(line, " \n") + "\n")
	}
	return text.String()
}

// oneLine keeps a server's words from breaking the table or steering the terminal.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// Symbol is full for a member with all its data, half for one that is getting it
// or serves in part, empty for one that has none, and a cross for one that is out of reach.
func Symbol(state admin.State) string {
	switch state {
	case admin.StateHealthy:
		return "●"
	case admin.StateBehind, admin.StateRebuilding, admin.StateReadOnly, admin.StateLagging:
		return "◐"
	case admin.StateWiped, admin.StateBucketMissing:
		return "○"
	}
	return "✕"
}

func (r Report) groupRows() (rows [][]string) {
	for _, group := range r.Groups {
		var symbols []string
		well := 0
		for _, m := range group.Members {
			symbols = append(symbols, Symbol(m.State))
			if m.State == admin.StateHealthy {
				well++
			}
		}
		rows = append(rows, []string{group.Name, strings.Join(symbols, " "), fmt.Sprintf("%d/%d healthy", well, len(symbols))})
	}
	return rows
}

func (r Report) memberRows() (rows [][]string) {
	for _, group := range r.Groups {
		for _, m := range group.Members {
			if m.State != admin.StateHealthy {
				rows = append(rows, []string{Symbol(m.State) + " " + m.String(), string(m.State), m.Detail})
			}
		}
	}
	return rows
}

// Facts are pairs of a name and a text.
func (r Report) Facts() (rows [][]string) {
	add := func(name, format string, values ...any) {
		rows = append(rows, []string{name, fmt.Sprintf(format, values...)})
	}
	if code := r.Code; code != nil {
		add("Code", "[%d, %d, %d] over GF(%d)", code.N, code.K, code.D, code.Q)
	}
	if r.Format > 0 {
		add("Format", "%d", r.Format)
	}
	if r.Tolerance != nil {
		add("Tolerance", "objects are sure to survive %s", count(int64(*r.Tolerance), "more lost member"))
	}
	if r.IncompleteObjects != nil {
		add("Incomplete", "%s", count(*r.IncompleteObjects, "object"))
	}
	if r.LostObjects != nil && *r.LostObjects > 0 {
		add("Lost", "%s", count(*r.LostObjects, "object"))
		for _, name := range r.LostObjectNames {
			add("", "%s", name)
		}
		if unnamed := *r.LostObjects - int64(len(r.LostObjectNames)); unnamed > 0 && len(r.LostObjectNames) > 0 {
			add("", "and %d more", unnamed)
		}
	}
	for _, spare := range r.Spares {
		add("Spare", "%v", spare)
	}
	if usage := r.Usage; usage != nil {
		add("Usage", "%s, %s, as of %s", count(usage.Objects, "object"), progress.Size(usage.Bytes), stamp(usage.Time))
		if usage.Noncurrent > 0 {
			add("Versions", "%d noncurrent, %s", usage.Noncurrent, progress.Size(usage.NoncurrentBytes))
		}
		add("Stored", "%s, of which %s is garbage", progress.Size(usage.StoredBytes), progress.Size(usage.GarbageBytes))
	}
	if !r.LastScrubTime.IsZero() {
		add("Last scrub", "%s", stamp(r.LastScrubTime))
	} else if r.IncompleteObjects != nil {
		add("Last scrub", "never")
	}
	if !r.OldestVerificationTime.IsZero() {
		add("Verified", "everything since %s", stamp(r.OldestVerificationTime))
	}
	if r.Endpoint != "" {
		add("Gateway", "%s", r.Endpoint)
	}
	return rows
}

func (r Report) taskRows() (rows [][]string) {
	for _, task := range r.Tasks {
		if task.LastFailure != "" && task.State != v1alpha1.TaskFailed {
			task.LastFailure = "last failure: " + task.LastFailure
		}
		var outcome string
		switch p, result := task.Progress, task.Result; {
		case task.State == v1alpha1.TaskRunning && p != nil:
			outcome = progress.State{Done: p.Done, Total: p.Total, Bytes: p.Bytes}.String()
		case task.State != v1alpha1.TaskRunning && result != nil && task.Kind == v1alpha1.TaskCollect:
			outcome = "freed " + progress.Size(result.BytesCollected)
		case task.State != v1alpha1.TaskRunning && result != nil:
			outcome = "wrote " + count(result.Objects, "object") + ", " + progress.Size(result.BytesWritten)
		}
		details := slices.DeleteFunc([]string{task.Waiting, outcome, task.LastFailure}, func(detail string) bool { return detail == "" })
		rows = append(rows, []string{string(task.Kind) + " " + task.Target, string(task.State), strings.Join(details, "; ")})
	}
	return rows
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
