package histories_test

import (
	"bytes"
	"compress/flate"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"path"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/lrcpool/lrcpool/coder"
	"github.com/lrcpool/lrcpool/internal/locals3"
	"github.com/lrcpool/lrcpool/internal/store"
	"github.com/lrcpool/lrcpool/internal/testkit/bythebook"
	st "github.com/lrcpool/lrcpool/internal/testkit/storetest"
)

// decrypt reads an object and its ETag from the members' files, with none of the store's code.
func (c *cluster) decrypt(key string) (data []byte, etag string) {
	if len(c.files(0, "records", key)) > 0 {
		return c.decryptRegister("o" + st.Bucket + "\x00" + key)
	}
	numbered := func(space string, id any) string {
		return string(binary.BigEndian.AppendUint64([]byte(space), id.(uint64)))
	}
	inflated := func(register string) (rows map[int]any) {
		deflated, _ := c.decryptRegister(register)
		st.Must(c.t, cbor.NewDecoder(flate.NewReader(bytes.NewReader(deflated))).Decode(&rows))
		return rows
	}
	// The root has one ref, and that table the entries.
	for _, row := range inflated(numbered("t", inflated("z")[1].([]any)[0].([]any)[3]))[1].([]any) {
		if entry := row.([]any); string(entry[0].([]byte)) == "o"+st.Bucket+"\x00"+key {
			pack, _ := c.decryptRegister(numbered("k", entry[10]))
			return pack[entry[12].(uint64):][:entry[5].(uint64)], string(entry[7].([]byte))
		}
	}
	return nil, ""
}

func (c *cluster) decryptRegister(key string) (data []byte, etag string) {
	book, err := bythebook.Open(c.member(0).Files("/control/epoch.")[0].Data, c.Config.Encryption.Key.Bytes())
	st.Must(c.t, err)
	dir := registerDir(key)
	record := c.member(0).Files("/records/" + dir)[0]
	name := path.Base(record.Name)
	etag, _, err = book.Name(dir, name)
	st.Must(c.t, err)
	raw, err := book.Record(dir, name, record.Data)
	st.Must(c.t, err)
	var body struct {
		Inline   []byte `cbor:"3,keyasint"`
		Segments []struct {
			ID   []byte `cbor:"1,keyasint"`
			Size int64  `cbor:"2,keyasint"`
		} `cbor:"5,keyasint"`
	}
	st.Must(c.t, cbor.Unmarshal(raw, &body))
	data = body.Inline
	for _, segment := range body.Segments {
		more, err := book.Segment(dir, string(segment.ID), segment.Size, func(position int) []byte {
			shard, _ := c.member(position).File(fmt.Sprintf("lrcpool/pool-%s-%d/shards/%s%s", book.ID, position, dir, segment.ID))
			return shard.Data
		})
		st.Must(c.t, err)
		data = append(data, more...)
	}
	return data, etag
}

func TestTheFormatsPageIsEnoughToDecrypt(t *testing.T) {
	t.Parallel()
	for name, code := range map[string]coder.Params{"GF(256)": locals3.ThreeSite(), "GF(13)": {Q: 13, R: 2, Delta: 2, K: 3, N: 9}} {
		t.Run(name, func(t *testing.T) {
			playEncrypted(t, code, func(t *testing.T, c *cluster) {
				for _, size := range []int{0, 100, sharded, stripe + 1} {
					key, want := fmt.Sprint(size), st.Bytes(1, size)
					st.Put(t, c.direct, key, want)
					if got, etag := c.decrypt(key); !bytes.Equal(got, want) || etag != fmt.Sprintf("%x", md5.Sum(want)) {
						t.Errorf("%d bytes came back as %d, with the ETag %s", size, len(got), etag)
					}
				}
				_, err := c.direct.CompleteUpload(t.Context(), st.Bucket, "parts", upload(t, c.direct, "parts", oldData, newData), []int{1, 2}, nil, nil)
				st.Must(t, err)
				st.Must(t, c.direct.Flush(t.Context()))
				first, second := md5.Sum(oldData), md5.Sum(newData)
				if got, etag := c.decrypt("parts"); string(got) != string(oldData)+string(newData) || etag != fmt.Sprintf("%x-2", md5.Sum(append(first[:], second[:]...))) {
					t.Errorf("two parts came back as %d bytes, with the ETag %s", len(got), etag)
				}
				packedObjects{"first": oldData, "second": newData}.mustEncode(t, c.start(store.Options{PackRun: 1}).Store)
				if got, etag := c.decrypt("second"); !bytes.Equal(got, newData) || etag != fmt.Sprintf("%x", second) {
					t.Errorf("a packed object came back as %d bytes, with the ETag %s", len(got), etag)
				}
			})
		})
	}
}
