//go:build simulator

package log_test

import (
	"fmt"
	"slices"
	"strings"
)

type dismissalRow struct {
	Origin uint64 `cbor:"1,keyasint"`
}

// judgeCopies follows the keys that an entry changes once, and so from its parent's state to its own.
func (e *entry) judgeCopies() error {
	var keys []string
	changes := map[string][]change{}
	for _, r := range e.Rows {
		if r.Key[0] != 'e' || r.Deleted || e.parent == nil {
			continue
		}
		var c change
		if err := decoding.Unmarshal(r.Value, &c); err != nil {
			return err
		}
		key := c.Bucket + "\x00" + c.Key
		keys, changes[key] = append(keys, key), append(changes[key], c)
	}
	for _, key := range keys {
		if len(changes[key]) > 1 {
			continue
		}
		if fault := e.judgeCopy(key, changes[key][0].By.Name == "lrcpool encode"); fault != "" {
			return fmt.Errorf("at %s, %s", strings.ReplaceAll(key, "\x00", "/"), fault)
		}
	}
	return nil
}

func (e *entry) judgeCopy(key string, byEncoder bool) (fault string) {
	before, after := e.parent.state.objects[key], e.state.objects[key]
	wasCopy, isCopy := before != nil && before.Origin != 0, after != nil && after.Origin != 0
	dismissed := e.parent.state.dismissals[key]
	forgets := slices.ContainsFunc(e.Rows, func(r row) bool { return r.Key == "j"+key && r.Deleted })
	switch {
	case byEncoder && after == nil && (!wasCopy || before.Stamp != before.Sequence):
		return "a mirror deletes what a client wrote or changed"
	case byEncoder && isCopy && dismissed != nil && dismissed.Origin == after.Origin:
		return "a copy that a client deleted or replaced comes back"
	case !byEncoder && wasCopy && !isCopy && e.state.dismissals[key] == nil && !forgets:
		return "a copy goes, and nothing keeps it from coming back"
	}
	return ""
}
