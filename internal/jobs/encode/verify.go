package encode

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/lrcpool/lrcpool/internal/engine/state"
	"github.com/lrcpool/lrcpool/internal/s3/member"
)

// verifyAll compares each of the source's objects with whatever its key has, whoever wrote that.
func (c *copier) verifyAll(ctx context.Context, tasks chan<- func() error) error {
	return c.walkShare(ctx, func(p pair) error {
		switch {
		case !p.listed && p.row != nil && state.IsFrom(p.row.Origin, c.source.Name):
			c.find(Extra, p.Name)
		case !p.listed:
		case p.row == nil && standsFor(p.dismissal, p.Entry):
			c.differs(WasDeleted, p.Name)
		case p.row == nil:
			c.differs(Missing, p.Name)
		default:
			tasks <- func() error { return c.verify(ctx, p) }
		}
		return nil
	})
}

func (c *copier) differs(kind FindingKind, name string) {
	c.find(kind, name)
	c.record(name, 0, errDifferent)
}

// verify records the outcome. Its error ends the run.
func (c *copier) verify(ctx context.Context, p pair) error {
	err := c.retry(ctx, func() error { return c.compare(ctx, p) }, errDifferent, member.ErrNotFound)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, errDifferent):
		c.differs(OtherBytes, p.Name)
	case err != nil:
		c.record(p.Name, 0, err)
	default:
		c.record(p.Name, 0, errUnchanged)
	}
	return nil
}

// compare reads both sides whole, and believes no ETag.
func (c *copier) compare(ctx context.Context, p pair) error {
	_, original, err := c.open(ctx, p.Entry)
	if err != nil {
		return err
	}
	defer original.close()
	want, got := sha256.New(), sha256.New()
	if _, err := io.Copy(want, original); err != nil {
		return err
	}
	stored, err := p.object.Open(ctx, 0, p.object.Size)
	if err == nil {
		_, err = io.Copy(got, stored)
		err = errors.Join(err, stored.Close())
	}
	if err != nil {
		return fmt.Errorf("the pool's object cannot be read: %w", err)
	}
	if !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
		return errDifferent
	}
	return nil
}
