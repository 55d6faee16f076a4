package gateway

import (
	"maps"
	"net/http"
	"slices"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3response"
)

func (r *request) getTags() error {
	object, err := r.store.Get(r.Context(), r.bucket, r.key)
	if err != nil {
		return err
	}
	var result struct{ TagSet s3response.TagSet }
	for _, key := range slices.Sorted(maps.Keys(object.Tags)) {
		result.TagSet.Tags = append(result.TagSet.Tags, s3response.Tag{Key: key, Value: object.Tags[key]})
	}
	return r.replyXML("Tagging", result)
}

func (r *request) putTags() error {
	tags, err := utils.ParseTagging(r.document(), utils.TagLimitObject)
	if err != nil {
		return err
	}
	if err := r.store.SetTags(r.Context(), r.bucket, r.key, tags); err != nil {
		return err
	}
	return r.reply(http.StatusOK)
}

func (r *request) deleteTags() error {
	if err := r.store.SetTags(r.Context(), r.bucket, r.key, nil); err != nil {
		return err
	}
	return r.reply(http.StatusNoContent)
}
