package main

import (
	"fmt"
	"io"
	"log/slog"
	"net"

	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// reloader puts the changes of a manifest in force on a running gateway.
type reloader struct {
	server   *gateway.Server
	pool     *admin.Admin
	monitor  *maintain.Monitor
	listener net.Listener
	made     runKeys
	out      io.Writer
	logger   *slog.Logger
	// accepted is the access of the last manifest that was put in force whole.
	accepted pool.Gateway
}

func (r *reloader) apply(file manifest.File) error {
	next := file.Config
	// Either both halves take effect or neither.
	access := r.made.complete(next.Gateway)
	if err := gateway.CheckAccess(access); err != nil {
		return fmt.Errorf("spec.gateway: %w", err)
	}
	offer, err := r.made.save(endpointOf(r.listener, access))
	fmt.Fprint(r.out, offer)
	if err != nil {
		return err
	}
	if err := r.pool.SetBackends(r.monitor.Backends(next)); err != nil {
		return err
	}
	if err := r.server.SetAccess(access); err != nil {
		return err
	}
	r.accepted = access
	r.monitor.Accept(file)
	return nil
}

// revoke takes away the access that a refused manifest no longer states. If that
// cannot be told, any key may have been revoked, and none is served.
func (r *reloader) revoke(refused []byte) {
	r.monitor.Refuse()
	stated, err := manifest.ParseStatedAccess(refused)
	if err != nil {
		r.suspend()
		return
	}
	left, narrowed := gateway.Narrow(r.accepted, r.made.complete(stated))
	if r.server.SetAccess(left) != nil {
		r.suspend()
	} else if narrowed {
		r.logger.Warn("the keys and grants that the manifest no longer states are revoked; new ones wait until it is valid")
	}
}

func (r *reloader) suspend() {
	r.server.Suspend()
	r.logger.Error("every request is refused until the manifest can be read, since it may have revoked any key")
}
