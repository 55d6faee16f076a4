package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/lrcpool/lrcpool/internal/cli/memlimit"
	"github.com/lrcpool/lrcpool/internal/cli/metrics"
	"github.com/lrcpool/lrcpool/internal/cli/page"
	"github.com/lrcpool/lrcpool/internal/cli/terminal"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/open"
	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// gatewayMemory is without the cache of objects' bytes.
const gatewayMemory = 288 << 20

type serveFlags struct {
	file                    *manifestFile
	address, metricsAddress string
	peerAddress, accessLog  string
	maxRequests             int
	cacheMiB                uint16
	drainTimeout            time.Duration
	maintain                bool
}

func newServeCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve -f FILE",
		Short: "Serve the pool as an S3 endpoint",
		Long: `Serve runs the S3 gateway. It initialises the pool if it is new, and imports it
if it has an older format. It follows changes of keys, grants, buckets, domains,
certificates and backends in FILE, and drains on SIGTERM. An edit with a fault
still takes away the keys and grants that it leaves out. While FILE is missing
or is not well-formed YAML, every request is refused.

It logs each change of a member's state. With --maintain it also does what the
operator does: it repairs, puts spares in the place of lost members, copies
sources, scrubs, collects, checks the buckets and applies edits of the members.
Several such processes, or one beside an operator, do no work twice.

Only a bucket's publicRead is served without keys. If the manifest has no
spec.gateway.secretRef, serve makes keys for this run and says where they are.
It does the same for an entry of spec.gateway.access with generate, unless FILE
has its Secret.`,
		Args: onlyFlags,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.file = addFileFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.address, "listen", "127.0.0.1:7070", "`address` for S3; :7070 is every interface")
	flags.BoolVar(&f.maintain, "maintain", false, "also look after the pool, as the operator does")
	flags.StringVar(&f.peerAddress, "peer-listen", "", "`address` for the pool's other gateways and jobs (default a free port beside --listen)")
	flags.StringVar(&f.metricsAddress, "metrics-listen", "", "`address` for the status page, /metrics, /healthz and /readyz")
	flags.StringVar(&f.accessLog, "access-log", "", "`file` that gets a line of JSON for each request; - is standard output")
	flags.IntVar(&f.maxRequests, "max-requests", gateway.DefaultMaxRequests, "requests to serve at once; more get SlowDown")
	flags.Uint16Var(&f.cacheMiB, "cache-mib", 64, "`MiB` of memory for the bytes of objects that were read lately (0 is none)")
	flags.DurationVar(&f.drainTimeout, "drain-timeout", 25*time.Second, "time for requests to finish at shutdown")
	return cmd
}

func (f *serveFlags) check() error {
	switch {
	case f.maxRequests < 1:
		return fmt.Errorf("--max-requests is %d; it must be at least 1", f.maxRequests)
	case f.drainTimeout < 0:
		return fmt.Errorf("--drain-timeout is %v; it must not be negative", f.drainTimeout)
	}
	return cmp.Or(checkAddress("--listen", f.address), checkOptionalAddress("--peer-listen", f.peerAddress),
		checkOptionalAddress("--metrics-listen", f.metricsAddress))
}

func (f *serveFlags) run(cmd *cobra.Command) error {
	if err := f.check(); err != nil {
		return invalid(err)
	}
	file, err := f.file.loadWhole(cmd)
	if err != nil {
		return err
	}
	config := file.Config
	made := runKeys{forGateway: config.Gateway.Keys == (pool.Keys{}), keys: map[string]pool.Keys{}, files: map[string]string{}}
	defer made.remove()
	access := made.complete
	if err := gateway.CheckAccess(access(config.Gateway)); err != nil {
		return invalid(fmt.Errorf("spec.gateway: %w", err))
	}
	ctx, logger := cmd.Context(), newLogger(cmd)
	cacheSize := int64(f.cacheMiB) << 20
	memory := gatewayMemory + cacheSize
	if f.maintain {
		memory += maintenanceMemory
	}
	go memlimit.Keep(ctx, memory)

	accessLog, closeLog, err := f.openAccessLog(cmd)
	if err != nil {
		return invalid(err)
	}
	defer closeLog()
	m := metrics.New()
	stopMetrics, err := m.Listen(f.metricsAddress, logger)
	if err != nil {
		return err
	}
	defer stopMetrics()
	listener, err := net.Listen("tcp", f.address)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	peers, err := f.listenToPeers()
	if err != nil {
		return err
	}
	defer func() { _ = peers.Close() }()
	var options admin.Options
	options.Members.Logger = logger
	options.Blobs.CacheSize = cacheSize
	options = initialising(ctx, config, m.Instrument(options))
	p, err := open.Gateway(ctx, config, options, peers, showImport(logger))
	if err != nil {
		return explainOpening(config, options, err)
	}
	defer closePool(ctx, p.Close, logger)

	endpoint := endpointOf(listener, config.Gateway)
	offer, err := made.save(endpoint)
	if err != nil {
		return err
	}
	banner := fmt.Sprintf("Serving pool %s at %s\n%s", config.Name, endpoint, offer)
	server, err := gateway.New(p.Store, gateway.Options{
		Access: access(config.Gateway), MaxRequests: f.maxRequests, Logger: logger, AccessLog: accessLog, Registerer: m.Registry,
	})
	if err != nil {
		return err
	}
	monitor := maintain.NewMonitor(p.Admin, file, logger)
	m.ShowPage(page.New(monitor, p.Admin))
	stopLooking := f.lookAfter(ctx, monitor, m, logger)
	defer stopLooking()
	changes := reloader{server: server, monitor: monitor, pool: p.Admin, listener: listener, made: made, out: cmd.OutOrStdout(), logger: logger, accepted: access(config.Gateway)}
	stopFollowing := f.file.follow(cmd, file, m, changes.apply, changes.revoke)
	defer stopFollowing()

	m.SetReady(true)
	if _, err := fmt.Fprint(cmd.OutOrStdout(), banner); err != nil {
		return err
	}
	return f.serve(ctx, server, listener, m, logger)
}

// openAccessLog returns a nil writer if there is to be no log.
func (f *serveFlags) openAccessLog(cmd *cobra.Command) (_ io.Writer, closeLog func(), _ error) {
	switch f.accessLog {
	case "":
		return nil, func() {}, nil
	case "-":
		return cmd.OutOrStdout(), func() {}, nil
	}
	file, err := os.OpenFile(f.accessLog, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, nil, fmt.Errorf("--access-log: %w; give a file that can be written, or - for standard output", err)
	}
	// Strangers choose the keys in it, and it is read with tail.
	return terminal.Escaping(file), func() { _ = file.Close() }, nil
}

// listenToPeers is by default open to the same hosts as S3 is.
func (f *serveFlags) listenToPeers() (net.Listener, error) {
	host, _, err := net.SplitHostPort(f.address)
	if err != nil {
		return nil, err
	}
	return net.Listen("tcp", cmp.Or(f.peerAddress, net.JoinHostPort(host, "0")))
}

// serve runs until a signal, and then drains.
func (f *serveFlags) serve(ctx context.Context, server *gateway.Server, listener net.Listener, m *metrics.Metrics, logger *slog.Logger) error {
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return err
	case <-ctx.Done():
	}
	m.SetReady(false)
	logger.Info("draining", "timeout", f.drainTimeout)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), f.drainTimeout)
	defer cancel()
	if err := server.Shutdown(ctx); err != nil {
		logger.Warn("cut the requests that outlasted --drain-timeout", "error", err)
	}
	return <-served
}

// endpointOf is a URL at which this machine reaches the listener.
func endpointOf(listener net.Listener, access pool.Gateway) string {
	address := listener.Addr().String()
	if tcp, ok := listener.Addr().(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		address = fmt.Sprintf("localhost:%d", tcp.Port)
	}
	if len(access.TLSCert) > 0 {
		return "https://" + address
	}
	return "http://" + address
}
