package snapshot

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/base/fetch"
)

const (
	uploadTimeout = 10 * time.Second
	contentType   = "image/jpeg"
)

// upload puts one copy on the first of the users' servers that takes it, and returns its URL.
func (t *Taker) upload(users []string, name string, jpeg []byte) (string, error) {
	var firstFault error
	tried := map[string]bool{}
	for _, user := range users {
		_, domain, _ := strings.Cut(user, "@")
		server := cmp.Or(t.config.Service, domain)
		if tried[server] {
			continue
		}
		tried[server] = true
		url, err := t.uploadFor(user, name, jpeg)
		if err == nil {
			return url, nil
		}
		firstFault = cmp.Or(firstFault, err)
	}
	return "", firstFault
}

func (t *Taker) uploadFor(user, name string, jpeg []byte) (string, error) {
	ctx, cancel := context.WithTimeout(t.ctx, uploadTimeout)
	defer cancel()
	slot, err := t.config.XMPP.RequestSlot(ctx, component.Upload{
		Service:     t.config.Service,
		User:        user,
		Name:        name,
		ContentType: contentType,
		Size:        len(jpeg),
	})
	if err != nil {
		return "", err
	}
	header := http.Header{"Content-Type": {contentType}}
	for field, value := range slot.Header {
		header.Set(field, value)
	}
	if err := fetch.Send(ctx, fetch.Request{Method: http.MethodPut, URL: slot.PutURL, Header: header, Body: jpeg}); err != nil {
		return "", fmt.Errorf("the upload service gave a slot, but %w", err)
	}
	return slot.GetURL, nil
}
