// Package page serves a pool's state as one read-only web page. Whoever reaches the port
// can read it, so it has no secret and no object's name, and a visit costs next to nothing.
package page

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/status"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/notes"
	"github.com/lrcpool/lrcpool/internal/maintain"
)

const (
	// jobsIntervals is how many probe intervals the list of jobs is kept, however many visit.
	jobsIntervals = 2
	// jobsTimeout keeps members that hang from holding the page up.
	jobsTimeout = 3 * time.Second
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string

	layout = template.Must(template.New("page").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(style) },
		"size":  progress.Size, "comma": humanize.Comma, "ago": humanize.Time, "symbol": status.Symbol, "look": lookOf, "words": strings.Fields,
	}).Parse(markup))

	styleHash = sha256.Sum256([]byte(style))
	// The only image is the empty icon, without which browsers ask for one.
	policy = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) +
		"'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

// A Page shows a monitor's last probe. It asks the members only which jobs run, which a quiet gateway's probes do too seldom.
type Page struct {
	monitor *maintain.Monitor
	pool    *admin.Admin

	mu sync.Mutex
	// view was made from seen and jobs. It is nil before the first probe.
	view      *view
	seen      *maintain.Observation
	jobs      []notes.Job
	jobsErr   error
	jobsAsked time.Time
}

// New is given the pool that the monitor was.
func New(monitor *maintain.Monitor, pool *admin.Admin) *Page {
	return &Page{monitor: monitor, pool: pool}
}

func (p *Page) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var text bytes.Buffer
	if err := layout.Execute(&text, p.current(r.Context())); err != nil {
		http.Error(w, "the page cannot be drawn", http.StatusInternalServerError)
		return
	}
	header := w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	_, _ = text.WriteTo(w) // the visitor has left
}

func (p *Page) current(ctx context.Context) *view {
	p.mu.Lock()
	defer p.mu.Unlock()
	resource, seen := p.monitor.Last()
	if resource == nil {
		return nil
	}
	jobsAreOld := time.Since(p.jobsAsked) > jobsIntervals*maintain.ProbeInterval(&resource.Spec)
	if jobsAreOld {
		// The answer is for all visitors, so this one's leaving must not spoil it.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), jobsTimeout)
		defer cancel()
		p.jobs, p.jobsErr = notes.RunningJobs(ctx, p.pool.Pool)
		p.jobsAsked = time.Now()
	}
	if jobsAreOld || seen != p.seen {
		// A reshape may have begun since the probe, which has a code unless it could not open the pool.
		code := cmp.Or(seen.Health.Code, p.pool.Code())
		p.seen, p.view = seen, newView(admit(resource, seen, p.pool.Config(), code, p.jobs))
		p.view.JobsUnknown = p.jobsErr != nil
	}
	return p.view
}
