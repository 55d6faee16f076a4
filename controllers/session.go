package controllers

import (
	"context"
	"log/slog"
	"net"
	"sync"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/lrcpool/lrcpool/api/v1alpha1"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/pool"
)

// session is what the operator keeps in memory for one pool. All of it can be
// rebuilt after a restart. Only the pool's reconcile uses it.
type session struct {
	uid      types.UID
	prober   *maintain.Prober
	progress progressPoller
	stop     context.CancelFunc
	// secrets has each Secret as last read, so that only a change costs a request.
	secrets map[string]*corev1.Secret
	// accepted is the manifest that the pool's pods were last given, and
	// acceptedVersion the version of the Secret that it was read from.
	accepted        *pool.Config
	acceptedVersion string
	// lock names a version for which the pool's deletion waits.
	lock error
	// claimed is the identity that the pool has taken. sessions.mu guards it.
	claimed string
}

type sessions struct {
	// probed asks for a pool's reconcile after each of its probes. This is also
	// the clock of every schedule and back-off.
	probed chan event.GenericEvent
	start  func(client.ObjectKey, *progressPoller) (*maintain.Prober, context.CancelFunc)
	close  func()

	mu     sync.Mutex
	byPool map[client.ObjectKey]*session
}

func newSessions(ctx context.Context, options Options) *sessions {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	s := &sessions{probed: make(chan event.GenericEvent), byPool: map[client.ObjectKey]*session{}}
	s.start = func(key client.ObjectKey, progress *progressPoller) (*maintain.Prober, context.CancelFunc) {
		ctx, stop := context.WithCancel(ctx)
		var access admin.Options
		access.Members.Logger = slog.New(logr.ToSlogHandler(log.FromContext(ctx, "pool", key.String())))
		access.Members.Timeout, access.Members.Wrap = options.MemberTimeout, options.wrap
		access.Members.RecordedEndpoints = true
		if inCluster := options.Pod.Name != ""; inCluster {
			access.Members.Locate = locateIn(key.Namespace, net.DefaultResolver.LookupHost)
		}
		p := maintain.NewProber(access)
		probed := event.GenericEvent{Object: &v1alpha1.LRCPool{ObjectMeta: metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name}}}
		running.Go(func() {
			p.Run(ctx, func() {
				progress.poll(ctx)
				select {
				case s.probed <- probed:
				case <-ctx.Done():
				}
			})
		})
		return p, stop
	}
	s.close = func() {
		cancel()
		running.Wait()
	}
	return s
}

func (s *sessions) of(p *v1alpha1.LRCPool) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := client.ObjectKeyFromObject(p)
	if old := s.byPool[key]; old != nil {
		if old.uid == p.UID {
			return old
		}
		old.stop()
	}
	fresh := &session{uid: p.UID, secrets: map[string]*corev1.Secret{}}
	fresh.prober, fresh.stop = s.start(key, &fresh.progress)
	s.byPool[key] = fresh
	return fresh
}

// claim gives an identity to a pool, or names the pool that has it. Of two pools
// applied together, neither would see the other's status in time.
func (s *sessions) claim(own *session, id string) (rival string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, other := range s.byPool {
		if other != own && other.claimed == id {
			return key.String()
		}
	}
	own.claimed = id
	return ""
}

func (s *sessions) end(key client.ObjectKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.byPool[key]; old != nil {
		old.stop()
		delete(s.byPool, key)
	}
}
