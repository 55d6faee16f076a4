package gateway

import (
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/versity/versitygw/s3err"
)

// clientReader is a request's raw body. It gives up on a client that stalls,
// and turns every failure into an S3 error: versitygw's readers would take
// io.ErrUnexpectedEOF for the end of the body.
type clientReader struct {
	body    io.Reader
	control *http.ResponseController
	timeout time.Duration
	// limit, unless zero, is the most that may be read.
	limit int64
	// framed says that the body marks its own end, so that a decoder which
	// reads on to EOF has missed that mark.
	framed bool
	// strayAt, unless zero, is an offset at which a line feed is dropped if no
	// carriage return precedes it.
	strayAt     int64
	afterReturn bool
	bytes       int64
	err         error
}

func newClientReader(r *http.Request, control *http.ResponseController, timeout time.Duration) clientReader {
	c := clientReader{body: r.Body, control: control, timeout: timeout}
	if r.ContentLength == 0 {
		c.err = io.EOF
	} else {
		c.extendDeadline() // net/http drains a body that nobody reads
	}
	return c
}

// extendDeadline must not be called after EOF. From then on net/http reads in
// the background, and would cancel the request when the deadline passed.
func (c *clientReader) extendDeadline() {
	_ = c.control.SetReadDeadline(time.Now().Add(c.timeout)) // fails only if the next read does
}

func (c *clientReader) Read(p []byte) (int, error) {
	n := 0
	if c.err == nil {
		c.extendDeadline()
		n, c.err = c.body.Read(p)
		c.bytes += int64(n)
		n = c.dropStray(p[:n])
		switch {
		case c.limit > 0 && c.bytes > c.limit:
			c.err = s3err.GetMaxMessageLengthExceeded(c.limit)
		case errors.Is(c.err, os.ErrDeadlineExceeded):
			c.err = errRequestTimeout
		case c.failure() != nil:
			c.err = s3err.GetAPIError(s3err.ErrIncompleteBody)
		}
	}
	switch {
	case n > 0:
		return n, nil
	case c.framed && errors.Is(c.err, io.EOF):
		return 0, s3err.GetAPIError(s3err.ErrIncompleteBody)
	}
	return 0, c.err
}

// dropStray edits the bytes just read, and returns how many are left.
func (c *clientReader) dropStray(read []byte) int {
	n := int64(len(read))
	i := c.strayAt - (c.bytes - n)
	if i > 0 && i <= n {
		c.afterReturn = read[i-1] == '\r'
	}
	if c.strayAt <= 0 || i < 0 || i >= n || read[i] != '\n' || c.afterReturn {
		return len(read)
	}
	return len(slices.Delete(read, int(i), int(i)+1))
}

// failure is why the body did not arrive whole, or nil.
func (c *clientReader) failure() error {
	if errors.Is(c.err, io.EOF) {
		return nil
	}
	return c.err
}

// clientWriter is a response that gives up on a client that stops reading.
type clientWriter struct {
	http.ResponseWriter
	control *http.ResponseController
	timeout time.Duration
	// status is zero until the headers are sent.
	status int
	bytes  int64
	err    error
}

func (c *clientWriter) WriteHeader(status int) {
	c.extendDeadline()
	c.ResponseWriter.WriteHeader(status)
	if status != http.StatusContinue {
		c.status = status
	}
}

func (c *clientWriter) Write(p []byte) (int, error) {
	c.extendDeadline()
	n, err := c.ResponseWriter.Write(p)
	c.bytes += int64(n)
	if err != nil {
		c.err = err
	}
	return n, err
}

func (c *clientWriter) extendDeadline() {
	_ = c.control.SetWriteDeadline(time.Now().Add(c.timeout)) // fails only if the next write does
}
