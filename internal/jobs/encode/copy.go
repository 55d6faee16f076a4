package encode

import (
	"cmp"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/engine/store"
	"github.com/lrcpool/lrcpool/internal/s3/headers"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// A wanted is an object of the source that is to be copied.
type wanted struct {
	member.Entry
	// dismissal is the origin of the key's, or 0.
	dismissal uint64
	// redo is the origin of a copy that is to be replaced even by the same version, or 0.
	redo uint64
}

// A sink takes an object's bytes, as store.Put does.
type sink func(key string, body io.Reader, size int64, options store.PutOptions) error

// copyAlone commits an object by itself.
func (c *copier) copyAlone(ctx context.Context, entry wanted) error {
	return c.handle(ctx, entry, func(key string, body io.Reader, size int64, options store.PutOptions) error {
		_, err := c.store.Put(ctx, c.source.TargetBucket, key, body, size, options)
		return err
	})
}

// handle copies an object and records the outcome, unless that is errHeld. Its error ends the run.
func (c *copier) handle(ctx context.Context, entry wanted, put sink) error {
	var size int64
	err := c.retry(ctx, func() (err error) {
		if size, err = c.copyObject(ctx, entry, put); errors.Is(err, member.ErrForbidden) {
			err = c.explainUnserved(ctx, entry.Name, err)
		}
		return err
	})
	if errors.Is(err, errHeld) {
		return nil
	} else if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	c.record(entry.Name, size, err)
	if errors.Is(err, store.ErrUnavailable) && !c.pool.Health(ctx).Writable {
		return fmt.Errorf("the pool cannot be written: %w", err)
	}
	if errors.Is(err, errThrottled) {
		// If the whole source is down, every other object would wait as long.
		_, err = c.page(ctx, c.source.Prefix, "", 1)
		return err
	}
	return nil
}

// copyObject stores whatever version the source serves. If no listing shows that one it
// gets the origin of the listed one, and the next run copies it again.
func (c *copier) copyObject(ctx context.Context, w wanted, put sink) (int64, error) {
	listed := w.Entry
	// Without the setting the object is asked for, as some servers serve any class.
	if listed.Archived && c.source.SkipArchived {
		return 0, member.ErrArchived
	}
	asking, stopAsking := context.WithCancel(ctx)
	defer stopAsking()
	tags := c.askForTags(asking, listed.Name)
	object, body, err := c.open(ctx, listed)
	if errors.Is(err, member.ErrNotFound) {
		return 0, c.explainUnserved(ctx, listed.Name, err)
	}
	if err != nil {
		return 0, err
	}
	defer body.close()
	listed = c.relist(ctx, listed, object)
	if listed.ETag != w.ETag && standsFor(w.dismissal, listed) {
		return 0, state.Dismissed
	}
	size := object.Size
	if size < 0 {
		size = listed.Size
	}
	attributes, origin, err := c.describe(listed, object, <-tags)
	if err != nil {
		return 0, err
	}

	key, lead := c.source.TargetPrefix+listed.Name, clockLead(object.Header, c.store.Now())
	err = put(key, body, size, store.PutOptions{
		Attributes: attributes,
		Origin:     origin,
		Overrules:  w.dismissal,
		Preserved:  c.preserved(listed, object),
		Verify:     func(sum []byte, _ *store.Attributes) error { return c.checkWhole(ctx, listed, object, sum) },
		// A client may have written since the pool was listed.
		If: func(current *store.ObjectInfo) error {
			if current == nil || w.redo != 0 && current.Origin == w.redo {
				return nil
			}
			return c.mayReplace(*current, listed, lead)
		},
	})
	return size, err
}

// relist returns the entry of the version that is served. Under an earlier one's origin, a copy would come back after a client has deleted it.
func (c *copier) relist(ctx context.Context, listed member.Entry, object member.Object) member.Entry {
	if object.Has(listed.ETag) {
		return listed
	}
	page, err := c.page(ctx, listed.Name, "", 1)
	if err == nil && len(page.Entries) > 0 && page.Entries[0].Name == listed.Name && object.Has(page.Entries[0].ETag) {
		return page.Entries[0]
	}
	return listed
}

var (
	// A plainETag needs no care in a header, or in a list of ETags.
	plainETag = regexp.MustCompile(`^[-+./:=\w]{1,128}$`)
	likeMD5   = regexp.MustCompile(`^[[:xdigit:]]{32}$`)
)

// preserved leaves out an ETag that looks like an MD5. Either the copy's own is the same, or clients would take the copy for damaged.
func (c *copier) preserved(listed member.Entry, object member.Object) (kept state.Preserved) {
	if !c.source.Preserve || listed.Modified.IsZero() {
		return kept
	}
	kept.Modified = cmp.Or(listed.Modified.UnixMilli(), 1)
	if object.Has(listed.ETag) && plainETag.MatchString(listed.ETag) && !likeMD5.MatchString(listed.ETag) {
		kept.ETag = listed.ETag
	}
	return kept
}

// describe returns what is stored beside a copy's bytes, and warns of what the source withheld.
func (c *copier) describe(listed member.Entry, object member.Object, answer tagsAnswer) (_ store.Attributes, origin uint64, _ error) {
	hidden, err := answer.judge(object)
	if err != nil {
		return store.Attributes{}, 0, err
	}
	attributes := headers.Attributes(object.Header)
	attributes.Tags = answer.tags
	if missing := object.Header.Get("X-Amz-Missing-Meta"); missing != "" && missing != "0" {
		c.Logger.Warn("the source cannot send all of an object's metadata", "object", c.source.Bucket+"/"+listed.Name)
		c.warnf("it could not send all the metadata of some objects (x-amz-missing-meta), so their copies lack some; the log names them")
	}
	if hidden {
		c.warnOfHiddenTags(listed.Name, answer.err)
		return attributes, taglessOriginOf(c.source.Name, listed), nil
	}
	return attributes, originOf(c.source.Name, listed), nil
}

// explainUnserved tells a deleted object from one that is listed but cannot be
// fetched, as when a proxy rewrites its key, and a forbidden object from keys that
// were revoked. Neither of the latter may pass for success.
func (c *copier) explainUnserved(ctx context.Context, name string, refusal error) error {
	page, err := c.from.List(ctx, name, "", 1)
	if err != nil {
		return err
	}
	if len(page.Entries) == 0 && page.More {
		return fmt.Errorf("the source does not serve the object, and its listing does not say whether it has it: %w", refusal)
	}
	if len(page.Entries) > 0 && page.Entries[0].Name == name {
		return fmt.Errorf("the source lists the object but does not serve it: %w", refusal)
	}
	return errVanished
}

// checkWhole makes sure that the bytes read are all of one version. A server
// backed by files may serve one that is being rewritten.
func (c *copier) checkWhole(ctx context.Context, listed member.Entry, object member.Object, sum []byte) error {
	// Under KMS an ETag looks like an MD5 and is not one.
	encrypted := strings.HasPrefix(object.Header.Get("X-Amz-Server-Side-Encryption"), "aws:kms")
	if want, err := hex.DecodeString(object.ETag); err == nil && len(want) == md5.Size && !encrypted {
		if slices.Equal(sum, want) {
			return nil
		}
		// Only the user can tell such an ETag from an object that is damaged at rest.
		if !c.source.OpaqueETags {
			return fmt.Errorf("its bytes have MD5 %x but its ETag is %s: it is damaged, or was rewritten behind the server's back; "+
				"if this server's ETags are not MD5s, set the source's opaqueETags", sum, object.ETag)
		}
		if err := c.readAgain(ctx, listed, sum); err != nil {
			return err
		}
	}
	return c.retry(ctx, func() error { return c.from.Confirm(ctx, object) }, member.ErrChanged)
}

// readAgain catches a download that was damaged on its way.
func (c *copier) readAgain(ctx context.Context, listed member.Entry, sum []byte) error {
	_, body, err := c.open(ctx, listed)
	if err != nil {
		return err
	}
	defer body.close()
	hash := md5.New()
	if _, err := io.Copy(hash, body); err != nil {
		return err
	}
	if again := hash.Sum(nil); !slices.Equal(sum, again) {
		return fmt.Errorf("two downloads have the MD5s %x and %x: one was damaged, or the object changed", sum, again)
	}
	return nil
}

// clockLead is how far the source's clock is seen to be ahead of the pool's.
// Uncorrected, an old object could pass for newer than a client's write.
func clockLead(header http.Header, now time.Time) time.Duration {
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		return 0
	}
	return max(date.Sub(now), 0)
}
