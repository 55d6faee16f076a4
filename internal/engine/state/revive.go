package state

// Revive takes objects back to where their bytes were before a Move or a Recode, whose blob has been lost in a restore. It takes
// even condemned blobs out of the trash. So it must run beside a Restore, on fenced members from which nothing is being deleted.
type Revive struct {
	// Blobs has the earlier rows of those that the objects name.
	Blobs   []Blob    `cbor:"1,keyasint,omitempty"`
	Objects []Revived `cbor:"2,keyasint"`
	// Recodes lead back to some of the Blobs. There is one for each MaxRecoded holders.
	Recodes []Recode `cbor:"3,keyasint,omitempty"`
}

// Revived has an object's bytes in just one of Inline and Extent.
type Revived struct {
	_      struct{} `cbor:",toarray"`
	Key    Key
	Inline []byte
	Extent *Extent
}

func (c *Revive) run(tx *tx) Refusal {
	for _, b := range c.Blobs {
		if !read[Blob](tx, blobKey(b.ID)).inUse() {
			tx.untrash(Blob{BlobRef: b.BlobRef, Payload: b.Payload, Created: b.Created, Lacking: b.Lacking})
		}
	}
	for _, recode := range c.Recodes {
		if refusal := recode.run(tx); refusal != accepted {
			return refusal
		}
	}
	for _, item := range c.Objects {
		_, old := tx.locate(item.Key)
		if old == nil || old.Extent == nil {
			return Changed
		}
		if refusal := tx.moveBytes(item.Key, old, item.Inline, item.Extent); refusal != accepted {
			return refusal
		}
	}
	return accepted
}
