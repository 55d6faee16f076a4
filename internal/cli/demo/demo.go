// Package demo tells the pool's whole story on local S3 servers.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lrcpool/lrcpool/internal/cli/page"
	"github.com/lrcpool/lrcpool/internal/cli/progress"
	"github.com/lrcpool/lrcpool/internal/cli/status"
	"github.com/lrcpool/lrcpool/internal/engine/admin"
	"github.com/lrcpool/lrcpool/internal/engine/members"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/fn"
	"github.com/lrcpool/lrcpool/internal/gateway"
	"github.com/lrcpool/lrcpool/internal/jobs/encode"
	"github.com/lrcpool/lrcpool/internal/jobs/repair"
	"github.com/lrcpool/lrcpool/internal/maintain"
	"github.com/lrcpool/lrcpool/internal/manifest"
	"github.com/lrcpool/lrcpool/internal/pool"
	"github.com/lrcpool/lrcpool/internal/s3/awsenv"
	"github.com/lrcpool/lrcpool/internal/s3/locals3"
	_ "github.com/lrcpool/lrcpool/internal/s3/locals3/embedded" // the servers are this program
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

const (
	targetBucket = "files"
	// A laptop that is busy compiling should not look like a lost site.
	patience = time.Minute
)

// Options vary the demo.
type Options struct {
	// Files is a directory to encode in place of the sample.
	Files string
	// Stay keeps everything running after the story, until the context ends.
	Stay   bool
	Logger *slog.Logger
}

type demo struct {
	Options
	out    io.Writer
	dir    string
	config pool.Config
	sites  locals3.Sites
	pool   *admin.Admin
	// gateway is the pool as an S3 client sees it.
	gateway pool.Backend
	files   []file
	// description says in words which files they are.
	description string
	// cleanups run in reverse order.
	cleanups []func() error
}

// Run tells the story to out. Every claim in it is checked or measured.
func Run(ctx context.Context, out io.Writer, options Options) (err error) {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	d := &demo{Options: options, out: out}
	defer func() {
		if d.dir != "" {
			d.say("\nCleaning up: stopping the servers and removing %s.", d.dir)
		}
		for i := len(d.cleanups) - 1; i >= 0; i-- {
			err = errors.Join(err, d.cleanups[i]())
		}
	}()
	for _, step := range []func(context.Context) error{
		d.chooseFiles, d.start, d.encode, d.loseSite, d.readBack, d.repairSite, d.repairMember, d.finish,
	} {
		if err := step(ctx); err != nil {
			if ctx.Err() != nil {
				return errors.New("interrupted")
			}
			return err
		}
	}
	return nil
}

func (d *demo) say(format string, values ...any) { fmt.Fprintf(d.out, format+"\n", values...) }

func (d *demo) draw(ctx context.Context) {
	d.say("   %s", status.FromMembers(ctx, d.pool).Sketch())
}

func (d *demo) start(ctx context.Context) (err error) {
	if d.dir, err = os.MkdirTemp("", "lrcpool-demo-"); err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, func() error { return os.RemoveAll(d.dir) })
	d.config = locals3.Layout("demo", locals3.ThreeSite())
	d.config.Encryption = &pool.Encryption{Key: pool.NewKey()}
	d.config.Sources = []pool.Source{{Name: "inbox", Location: pool.Location{Backend: "north", Bucket: "inbox"}, TargetBucket: targetBucket}}
	if d.sites, err = locals3.StartSites(d.dir, d.config.Backends); err != nil {
		return err
	}
	d.cleanups = append(d.cleanups, func() error { d.sites.Stop(); return nil })
	options := admin.Options{Initialise: true}
	options.Members = members.Options{Logger: d.Logger, Patience: patience, Timeout: patience}
	d.pool, err = admin.Open(ctx, d.config, options)
	if err != nil {
		return err
	}
	d.closeWith(ctx, d.pool.Close)
	if err := d.startGateway(ctx); err != nil {
		return err
	}
	code := d.pool.Code()
	d.say("1. Start %d S3 servers (\"sites\"), and join %d of their buckets (\"members\") into a pool.", len(d.sites), code.N())
	d.draw(ctx)
	d.say("   Any %d members can be lost. The pool is encrypted, with a key that no site is given.", code.D()-1)
	return nil
}

func (d *demo) closeWith(ctx context.Context, closer func(context.Context) error) {
	d.cleanups = append(d.cleanups, func() error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		return closer(ctx)
	})
}

func (d *demo) startGateway(ctx context.Context) error {
	server, err := gateway.New(d.pool.Store, gateway.Options{Access: d.config.Gateway, Logger: d.Logger})
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	d.closeWith(ctx, func(ctx context.Context) error { return errors.Join(server.Shutdown(ctx), <-served) })
	d.gateway = pool.Backend{Name: "gateway", Endpoint: "http://" + listener.Addr().String(), Region: gateway.Region, Keys: d.config.Gateway.Keys}
	return nil
}

// startPage is given the pool's manifest.
func (d *demo) startPage(ctx context.Context, text []byte) (address string, _ error) {
	file, err := manifest.ParseFile(text)
	if err != nil {
		return "", err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	// These members send no bill, and what the user does to them should show soon.
	file.Object.Spec.ProbeInterval = &metav1.Duration{Duration: time.Second}
	monitor := maintain.NewMonitor(d.pool, file, d.Logger)
	server := &http.Server{Handler: page.New(monitor, d.pool), ReadTimeout: patience}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { monitor.Watch(ctx) })
	running.Go(func() { _ = server.Serve(listener) }) // it ends with Close
	d.cleanups = append(d.cleanups, func() error {
		defer running.Wait()
		cancel()
		return server.Close()
	})
	return "http://" + listener.Addr().String() + "/", nil
}

// eachFile applies do to every file and a bucket.
func (d *demo) eachFile(ctx context.Context, backend pool.Backend, bucket string, do func(*file, context.Context, member.Bucket) error) error {
	client, err := member.NewClient(backend, member.Options{Timeout: patience})
	if err != nil {
		return err
	}
	defer client.Close()
	target := client.Bucket(bucket, "")
	err = target.Create(ctx)
	for i := 0; err == nil && i < len(d.files); i++ {
		err = do(&d.files[i], ctx, target)
	}
	return err
}

func (d *demo) encode(ctx context.Context) error {
	d.say("\n2. Encode real files into the pool: %s.", d.description)
	inbox := d.config.Sources[0]
	if err := d.eachFile(ctx, d.sites[inbox.Backend].Backend(inbox.Backend), inbox.Bucket, (*file).upload); err != nil {
		return err
	}
	report, err := encode.Run(ctx, d.pool, d.config.Sources, encode.Options{Logger: d.Logger})
	if err := errors.Join(err, d.pool.Flush(ctx)); err != nil {
		return err
	}
	var stored int64
	for _, slot := range d.config.Slots() {
		size, err := diskUsage(d.sites[slot.Backend].BucketDir(slot.Bucket))
		if err != nil {
			return err
		}
		stored += size
	}
	d.say("   %d files of %s take %s on the members; three copies would take %s.",
		report.Copied, progress.Size(report.BytesCopied), progress.Size(stored), progress.Size(3*report.BytesCopied))
	packed, err := d.countPacked(ctx)
	if packed > 0 {
		d.say("   %d of them are small and are stored together in packs, which saves requests.", packed)
	}
	return err
}

func (d *demo) countPacked(ctx context.Context) (packed int, _ error) {
	for next := (store.ListOptions{Limit: 1000}); ; {
		listing, err := d.pool.Store.List(ctx, targetBucket, next)
		if err != nil {
			return 0, err
		}
		packed += len(fn.Filter(listing.Objects, func(o store.ObjectInfo) bool { return o.Packed }))
		if next.After = listing.Next; next.After == "" {
			return packed, nil
		}
	}
}

func (d *demo) loseSite(ctx context.Context) error {
	d.say("\n3. Lose all of site west, disks included, and wipe one member in east.")
	d.sites["west"].Stop()
	for _, slot := range d.config.Slots() {
		if slot.Backend == "west" || slot.Bucket == "east-0" {
			if err := d.sites[slot.Backend].Wipe(slot.Bucket); err != nil {
				return err
			}
		}
	}
	d.draw(ctx)
	d.say("   (● healthy, ○ empty, ✕ out of reach)")
	return nil
}

func (d *demo) readBack(ctx context.Context) error {
	d.say("\n4. Read everything back through the S3 gateway.")
	if err := d.eachFile(ctx, d.gateway, targetBucket, (*file).verify); err != nil {
		return err
	}
	d.say("   All %d files match their SHA-256.", len(d.files))
	return nil
}

// repair fails unless the pool ends up healthy.
func (d *demo) repair(ctx context.Context) (repair.Report, error) {
	report, err := repair.Run(ctx, d.pool, repair.Options{Logger: d.Logger})
	if err != nil {
		return report, err
	}
	if after := status.FromMembers(ctx, d.pool); !after.Healthy() {
		d.say("%v", after)
		return report, errors.New("repair left the pool unhealthy")
	}
	return report, nil
}

func (d *demo) repairSite(ctx context.Context) error {
	d.say("\n5. Bring west back with blank disks, and repair.")
	if err := d.sites["west"].Start(); err != nil {
		return err
	}
	report, err := d.repair(ctx)
	if err != nil {
		return err
	}
	d.draw(ctx)
	d.say("   Rebuilt %s.", progress.Size(report.BytesWritten))
	return nil
}

func (d *demo) repairMember(ctx context.Context) error {
	d.say("\n6. Lose just one member, the everyday failure, and repair.")
	if err := d.sites["east"].Wipe("east-2"); err != nil {
		return err
	}
	d.draw(ctx)
	report, err := d.repair(ctx)
	if err != nil {
		return err
	}
	d.draw(ctx)
	d.say("   Rebuilt %s. Measured reads: %s inside its group (east), %s outside.",
		progress.Size(report.BytesWritten), progress.Size(report.BytesReadInGroup), progress.Size(report.BytesReadOutsideGroup))
	d.say("   That takes %d members of one site. Reed-Solomon of this size needs %d, across sites.", d.config.Code.R, d.config.Code.K)
	return d.eachFile(ctx, d.gateway, targetBucket, (*file).verify)
}

func (d *demo) finish(ctx context.Context) error {
	if !d.Stay {
		d.say("\nAll files still match. Run with --stay to keep the pool and use it with an S3 client.")
		return nil
	}
	text, err := manifest.RenderWithSecrets(d.pool.Config())
	if err != nil {
		return err
	}
	path := filepath.Join(d.dir, "pool.yaml")
	if err := os.WriteFile(path, text, 0o600); err != nil {
		return err
	}
	keys, err := awsenv.Write(d.dir, d.gateway.Endpoint, d.gateway.Region, d.gateway.Keys)
	if err != nil {
		return err
	}
	address, err := d.startPage(ctx, text)
	if err != nil {
		return err
	}
	d.say(`
All files still match. The gateway is at %[1]s, and its status page at %[6]s
In another terminal, try:

  . %[2]s
  aws --endpoint-url %[1]s s3 ls s3://%[3]s/
  rm -r %[4]s
  lrcpool status -f %[5]s
  lrcpool repair -f %[5]s

Ctrl-C stops the demo and removes its data.`,
		d.gateway.Endpoint, awsenv.Quote(keys), targetBucket, awsenv.Quote(d.sites["west"].BucketDir("west-1")), awsenv.Quote(path), address)
	<-ctx.Done()
	return nil
}
