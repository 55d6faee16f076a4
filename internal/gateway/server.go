// Package gateway serves a pool over S3.
//
// Signatures, chunk framing, argument parsers and error documents are
// versitygw's. Its router and controllers are not used: they refuse keys such
// as "../x", set no timeouts, read XML bodies of any size and drop parameters
// such as encoding-type.
package gateway

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofiber/fiber/v3"
	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/versity/versitygw/s3err"

	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/lifecycle"
)

const (
	// Region is where buckets say that they are. Clients may sign for any.
	Region = "us-east-1"
	// DefaultMaxRequests is Options.MaxRequests when that is zero.
	DefaultMaxRequests = 128

	defaultTimeout = time.Minute
	// queueShare divides the timeout, for how long a request waits to be admitted.
	queueShare = 20
	// idleTimeout outlasts the 90 s for which Go clients keep a connection, so
	// that they do not send a request on one that is being closed.
	idleTimeout = 2 * time.Minute
	// maxHeaderBytes leaves room for two escaped keys, metadata and tags.
	maxHeaderBytes = 16 << 10
)

// Options configure a Server.
type Options struct {
	Access pool.Gateway
	// MaxRequests caps the requests in progress. As many again wait a short while for a turn, and the rest get SlowDown.
	// Where there are several keys, one gets at most three quarters.
	MaxRequests int
	// Timeout is how long a client may take over its headers, over 64 KiB of a
	// body, or to take more of a response. Zero means one minute.
	Timeout time.Duration
	// Logger, AccessLog and Registerer may be nil. AccessLog gets one Write for each request.
	AccessLog  io.Writer
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Server is one gateway. It shares no state with others.
type Server struct {
	store     *store.Store
	access    atomic.Pointer[access]
	timeout   time.Duration
	logger    *slog.Logger
	metrics   *metrics
	accessLog *accessLog
	// contexts makes the request contexts that versitygw's functions take. It
	// has no routes and never listens.
	contexts   *fiber.App
	http       *http.Server
	admission  *admission
	lobby      *lobby
	cors       *corsCache
	lifecycles *lru.Cache[configuration, lifecycle.Rules]
	// stopDeclaring ends the tries for the last manifest's buckets.
	stopDeclaring atomic.Pointer[context.CancelFunc]
	// running is read-locked by whatever uses the store, and abandon ends base.
	running sync.RWMutex
	base    context.Context
	abandon context.CancelFunc
}

// New returns a gateway to a store, which stays the caller's to close. It
// puts the declared buckets in force.
func New(s *store.Store, options Options) (*Server, error) {
	if options.MaxRequests < 0 {
		return nil, fmt.Errorf("the cap on requests is %d; give a positive number", options.MaxRequests)
	}
	if options.Timeout < 0 {
		return nil, fmt.Errorf("the client timeout is %s; give a positive duration", options.Timeout)
	}
	maxRequests := cmp.Or(options.MaxRequests, DefaultMaxRequests)
	server := &Server{
		store:      s,
		timeout:    cmp.Or(options.Timeout, defaultTimeout),
		logger:     cmp.Or(options.Logger, slog.New(slog.DiscardHandler)),
		contexts:   fiber.New(),
		admission:  newAdmission(maxRequests),
		lifecycles: fn.NewCache[configuration, lifecycle.Rules](1024),
	}
	server.accessLog = &accessLog{to: options.AccessLog, logger: server.logger}
	server.cors = newCORSCache(s, server.timeout/queueShare)
	first, err := newAccess(options.Access)
	if err != nil {
		return nil, err
	}
	server.access.Store(first)
	if server.lobby, err = newLobby(maxRequests); err != nil {
		return nil, err
	}
	if server.metrics, err = newMetrics(options.Registerer, server.admission.inProgress); err != nil {
		return nil, err
	}
	server.base, server.abandon = context.WithCancel(context.Background())
	server.http = &http.Server{
		Handler:        http.HandlerFunc(server.handle),
		ReadTimeout:    server.timeout, // clientReader extends it
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		BaseContext:    func(net.Listener) context.Context { return server.base },
		ConnContext:    withConn,
		ConnState:      server.lobby.follow,
		ErrorLog:       slog.NewLogLogger(server.logger.Handler(), slog.LevelWarn),
	}
	server.declare(first)
	return server, nil
}

// SetAccess replaces the keys and domains for new requests and the certificate
// for new connections, and puts the declared buckets in force. After
// an error the old ones stay in force.
func (s *Server) SetAccess(config pool.Gateway) error {
	next, err := newAccess(config)
	if err != nil {
		return err
	}
	s.access.Store(next)
	s.declare(next)
	return nil
}

// Serve answers on a plain listener, adding TLS while there is a certificate.
// It closes the listener, and returns nil once Shutdown is called.
func (s *Server) Serve(listener net.Listener) error {
	err := s.http.Serve(accessListener{listener, &s.access})
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// Shutdown stops accepting requests and waits for those in progress. When ctx
// ends it cuts them and returns ctx's error. Either way the store is no longer
// in use afterwards.
func (s *Server) Shutdown(ctx context.Context) error {
	err := s.http.Shutdown(ctx)
	if err != nil {
		err = errors.Join(err, s.http.Close())
	}
	s.abandon()
	s.running.Lock()
	defer s.running.Unlock()
	return err
}

type accessListener struct {
	net.Listener
	access *atomic.Pointer[access]
}

func (l accessListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if config := l.access.Load().tls; err == nil && config != nil {
		return tls.Server(conn, config), nil
	}
	return conn, err
}

func (s *Server) handle(w http.ResponseWriter, incoming *http.Request) {
	s.running.RLock()
	defer s.running.RUnlock()
	started := time.Now()
	r := s.newRequest(w, incoming)
	op, err := unsupported, r.parse()
	if r.signed != nil {
		defer s.contexts.ReleaseCtx(r.signed)
	}
	if err == nil {
		op, err = route(r)
	}
	switch op {
	case preflight:
		err = r.answerPreflight()
	case healthCheck:
		err = r.answerHealth()
	default:
		err = cmp.Or(r.allowOrigin(), err)
		if err == nil {
			err = s.serveAuthorized(r, op)
		}
	}
	if err != nil {
		r.fail(op.name, err)
	}
	s.metrics.observe(op.name, r, time.Since(started))
	s.accessLog.record(op.name, r, started)
}

func (s *Server) serveAuthorized(r *request, op *operation) error {
	// A stranger who makes this wait is still in the lobby, and holds no turn.
	if err := r.authenticate(op); err != nil {
		return err
	}
	if err := r.authorize(op); err != nil {
		return err
	}
	s.lobby.leave(r.conn())
	defer s.lobby.enter(r.conn())
	who := claimant{key: r.signer, url: r.shared, onlyKey: len(r.access.accounts) == 1}
	release := s.admission.admit(r.Context(), s.timeout/queueShare, who, r.documentBytes(op.body))
	if release == nil {
		return s3err.GetAPIError(s3err.ErrSlowDown)
	}
	defer release()
	stop := r.cutWhenRevoked()
	defer stop()
	return r.run(op)
}
