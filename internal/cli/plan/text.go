package plan

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/fn"
)

// WriteText prints the report for a person.
func (r *Report) WriteText(out io.Writer) error {
	w := newTable(out)
	fmt.Fprintf(w, "[%d, %d, %d] code over GF(%d) with r = %d and delta = %d\n", r.N, r.K, r.D, r.Q, r.R, r.Delta)
	fmt.Fprintf(w, "Stores %.2f bytes per byte, survives any %s, and rebuilds a member from %d others.\n",
		r.Overhead, count(r.D-1, "lost member"), r.R)
	fmt.Fprintf(w, "The write quorum is %d of the %d members, and the read quorum is %d.\n", r.WriteQuorum, r.N, r.ReadQuorum)
	if r.TemporaryQuorum < r.WriteQuorum {
		fmt.Fprintf(w, "Writes go on with %d, by temporary layouts. Those survive one more loss until repair recodes them.\n", r.TemporaryQuorum)
	}
	if r.LogQuorum < r.TemporaryQuorum {
		fmt.Fprintf(w, "Deletes, and writes of up to 4 KiB, go on with %d.\n", r.LogQuorum)
	}
	for _, section := range []func(io.Writer){r.writeGroups, r.writeBackends, r.writeLosses, r.writeComparison, r.writeAlgebra} {
		section(w)
	}
	if r.Generator != nil {
		fmt.Fprint(w, "\nGenerator\n")
		for _, row := range r.Generator {
			fmt.Fprintf(w, "  %s\n", strings.Trim(strings.ReplaceAll(fmt.Sprint(row), " ", "\t"), "[]"))
		}
	}
	return w.Flush()
}

func newTable(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 2, ' ', 0) }

// rowWriter writes rows that have a cell for each of the columns.
func rowWriter[T any](w io.Writer, columns []T) func(title string, cell func(T) string) {
	return func(title string, cell func(T) string) {
		fmt.Fprintf(w, "%s\t%s\n", title, strings.Join(fn.Map(columns, cell), "\t"))
	}
}

func (r *Report) writeGroups(w io.Writer) {
	fmt.Fprint(w, "\nGroups\tD data, p parity\tpositions\treads per repair\tif all of it is lost\n")
	for i, group := range r.LocalGroups {
		var drawing strings.Builder
		for _, position := range group {
			if slices.Contains(r.DataPositions, position) {
				drawing.WriteString("[D]")
			} else {
				drawing.WriteString("[p]")
			}
		}
		fmt.Fprintf(w, "  %s\t%s\t%d-%d\t%d\t%s\n",
			r.GroupLosses[i].Name, &drawing, group[0], group[len(group)-1], len(group)-r.Delta+1, r.GroupLosses[i].outcome())
	}
	fmt.Fprintf(w, "  Each group repairs %s by itself.\n", count(r.Delta-1, "lost member"))
}

func (r *Report) writeBackends(w io.Writer) {
	if len(r.Backends) == 0 {
		return
	}
	fmt.Fprint(w, "\nBackends\tmembers\tif it is lost\n")
	for _, backend := range r.Backends {
		fmt.Fprintf(w, "  %s\t%d\t%s\n", backend.Name, backend.Members, backend.outcome())
	}
	if fatal := r.FatalBackends(); len(fatal) > 0 {
		fmt.Fprintf(w, "  Warning: losing %s loses data. A backend with at most %s is always safe.\n",
			strings.Join(fatal, " or "), count(r.D-1, "member"))
	}
}

func (l BackendLoss) outcome() string {
	switch {
	case !l.Readable:
		return "DATA IS LOST"
	case !l.Writable:
		return "survived; writes stop"
	case l.Temporary:
		return "survived; writes go on by temporary layouts"
	}
	return "survived; writes go on"
}

func (r *Report) writeLosses(w io.Writer) {
	fmt.Fprintf(w, "\nMembers lost\tsurvived\n  up to %d\talways\n", r.D-1)
	for _, row := range r.LargerLosses {
		// Rounding down keeps a share with any fatal pattern below 100%.
		percent := math.Floor(float64(10_000*(row.Patterns-row.Fatal))/float64(row.Patterns)) / 100
		how := fmt.Sprintf("counted: %d of all %d patterns lose data", row.Fatal, row.Patterns)
		share := fmt.Sprintf("%.2f%%", percent)
		if row.Method == sampled {
			how = fmt.Sprintf("sampled: %d of %d random patterns lose data", row.Fatal, row.Patterns)
			share = "about " + share
			if row.Fatal == 0 {
				share = "most"
			}
		}
		fmt.Fprintf(w, "  %d\t%s (%s)\n", row.Lost, share, how)
	}
	why := fmt.Sprintf("fewer than k = %d members are left", r.K)
	if r.ReadQuorum > r.K {
		why = fmt.Sprintf("fewer than the read quorum of %d are left", r.ReadQuorum)
	}
	fmt.Fprintf(w, "  %d or more\tnever (%s)\n", r.mostSurvivable()+1, why)
}

func (r *Report) writeComparison(w io.Writer) {
	row := rowWriter(w, r.Comparison)
	row("\nCompared", func(s Scheme) string { return s.Name })
	row("  bytes stored per byte", func(s Scheme) string { return fmt.Sprintf("%.2f", s.Overhead) })
	row("  losses always survived", func(s Scheme) string { return strconv.Itoa(s.AlwaysSurvives) })
	row("  write quorum", func(s Scheme) string { return fmt.Sprintf("%d of %d", s.WriteQuorum, s.Members) })
	row("  reads per repair", func(s Scheme) string { return strconv.Itoa(s.RepairReads) })
	if r.backends != nil {
		row("    from other backends", func(s Scheme) string { return strconv.Itoa(*s.RemoteRepairReads) })
	}
	this := r.Comparison[0]
	for _, other := range r.Comparison[1:] {
		fmt.Fprintf(w, "  Better with %s: %s. Worse: %s.\n", other.Name, other.advantages(this), this.advantages(other))
	}
}

// advantages lists the measures on which s beats the other scheme.
func (s Scheme) advantages(other Scheme) string {
	var better []string
	if s.Overhead < other.Overhead {
		better = append(better, "storage")
	}
	if s.AlwaysSurvives > other.AlwaysSurvives {
		better = append(better, "losses survived")
	}
	if s.RepairReads < other.RepairReads {
		better = append(better, "reads per repair")
	}
	if s.RemoteRepairReads != nil && *s.RemoteRepairReads < *other.RemoteRepairReads {
		better = append(better, "repair traffic between backends")
	}
	if len(better) == 0 {
		return "nothing"
	}
	return strings.Join(better, ", ")
}

func (r *Report) writeAlgebra(w io.Writer) {
	construction := "Construction " + string(r.Construction)
	if r.Construction == coder.ConstructionTamoBarg {
		construction = "Tamo-Barg construction"
	}
	fmt.Fprintf(w, "\n%s, %s polynomial\n", construction, r.Family)
	if r.Modulus != nil {
		fmt.Fprintf(w, "  modulus\t%s\n", polynomial(r.Modulus))
	}
	fmt.Fprintf(w, "  g\t%s\n  g1\t%s\n", polynomial(r.G), polynomial(r.G1))
	fibres := []string{fmt.Sprintf("G(g) = %d", r.FullFibres)}
	for size, number := range r.FibreCounts[:len(r.FibreCounts)-1] {
		if size > 0 && number > 0 {
			fibres = append(fibres, fmt.Sprintf("N_g(%d) = %d", size, number))
		}
	}
	fmt.Fprintf(w, "  fibres\t%s\n", strings.Join(fibres, ", "))
	fmt.Fprintf(w, "  Gao-Yang bound\tmet: no code with these group sizes has d above %d\n", r.D)
	if r.SingletonOptimal {
		fmt.Fprintf(w, "  Singleton-type bound\tmet: no code with this n, k, r and delta has d above %d\n", r.D)
	} else {
		fmt.Fprintf(w, "  Singleton-type bound\tnot met: it allows d = %d\n", r.SingletonBound)
	}
}

func polynomial(coefficients []int) string {
	var terms []string
	for degree, c := range slices.Backward(coefficients) {
		if c == 0 {
			continue
		}
		term := ""
		if c != 1 || degree == 0 {
			term = strconv.Itoa(c)
		}
		if degree > 0 {
			term += "x"
		}
		if degree > 1 {
			term += "^" + strconv.Itoa(degree)
		}
		terms = append(terms, term)
	}
	return strings.Join(terms, " + ")
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
