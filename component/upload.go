package component

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"mellium.im/xmpp/disco"
	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsUpload = "urn:xmpp:http:upload:0"
	// maxServices bounds the items of a server that are asked whether they take uploads.
	maxServices = 32
	// uploadServiceMemory is how long a discovered service is used without asking again.
	uploadServiceMemory = 10 * time.Minute
)

// slotHeaders are the only ones that a service may ask for (XEP-0363, section 5).
var slotHeaders = []string{"Authorization", "Cookie", "Expires"}

// Upload describes a file for which a slot is wanted.
type Upload struct {
	// Service is the JID of the upload service. If it is empty, the service is looked for on User's server.
	Service     string
	User        string
	Name        string
	ContentType string
	Size        int
}

// Slot is where a file is put by HTTP, and where users then get it.
type Slot struct {
	PutURL, GetURL string
	Header         map[string]string // for the PUT
}

// RequestSlot asks for a slot of XEP-0363. It waits for the server or for the context, so it must not be called from
// one of Config's functions or an event function. Its errors say what to change.
func (c *Component) RequestSlot(ctx context.Context, upload Upload) (Slot, error) {
	service := address(upload.Service)
	if service == "" {
		var err error
		service, err = c.findUploadService(ctx, address(address(upload.User).domain()))
		if err != nil {
			return Slot{}, err
		}
	}
	reply, err := c.query(ctx, service, xmltree.New(nsUpload, "request",
		"filename", upload.Name,
		"size", strconv.Itoa(upload.Size),
		"content-type", upload.ContentType))
	if err != nil {
		return Slot{}, fmt.Errorf("%s gives no upload slot: %w", service, err)
	}
	if isError(reply) {
		return Slot{}, c.explainSlotRefusal(service, reply)
	}
	return readSlot(service, reply.In(nsUpload))
}

func (c *Component) explainSlotRefusal(service address, reply *xmltree.Element) error {
	condition := errorCondition(reply)
	if condition == stanza.Forbidden || condition == stanza.NotAllowed {
		return fmt.Errorf("%s does not let the gateway upload: add %s to Prosody's http_file_share_access, or to the access rule of ejabberd's mod_http_upload",
			service, c.config.Domain)
	}
	text := mapping.Printable(reply.Child("error").Child("text").Content())
	return fmt.Errorf("%s refuses the upload with <%.50s/> %.200q", service, condition, text)
}

func readSlot(service address, e *xmltree.Element) (Slot, error) {
	put := e.Child("put")
	slot := Slot{PutURL: put.Attr("url"), GetURL: e.Child("get").Attr("url"), Header: map[string]string{}}
	if !isHTTP(slot.PutURL) || !isHTTP(slot.GetURL) {
		return Slot{}, fmt.Errorf("%s gives a slot without two HTTP URLs", service)
	}
	for header := range put.All("header") {
		isNamed := func(name string) bool { return strings.EqualFold(name, header.Attr("name")) }
		if i := slices.IndexFunc(slotHeaders, isNamed); i >= 0 {
			slot.Header[slotHeaders[i]] = strings.TrimSpace(mapping.Printable(header.Text))
		}
	}
	return slot, nil
}

func isHTTP(url string) bool {
	return strings.HasPrefix(url, "https://") || strings.HasPrefix(url, "http://")
}

// uploadServices remembers what discovery has found, by the server's domain. It is safe for concurrent use.
type uploadServices struct {
	mu    sync.Mutex
	found map[address]foundService
}

type foundService struct {
	service address
	at      time.Time
}

func (u *uploadServices) get(server address) (address, bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	found, ok := u.found[server]
	return found.service, ok && time.Since(found.at) < uploadServiceMemory
}

func (u *uploadServices) put(server, service address) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.found == nil {
		u.found = map[address]foundService{}
	}
	u.found[server] = foundService{service: service, at: time.Now()}
}

// findUploadService asks the server and all its items at once, so that one which is slow to answer delays nothing.
func (c *Component) findUploadService(ctx context.Context, server address) (address, error) {
	if service, known := c.uploadServices.get(server); known {
		return service, nil
	}
	items, err := c.query(ctx, server, xmltree.New(disco.NSItems, "query"))
	if err != nil {
		return "", fmt.Errorf("%s does not list its services: %w", server, err)
	}
	candidates := []address{server}
	for item := range items.In(disco.NSItems).All("item") {
		if candidate := address(item.Attr("jid")); candidate != "" && len(candidates) < maxServices {
			candidates = append(candidates, candidate)
		}
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan address, len(candidates)) // A candidate that takes no uploads sends "".
	for _, candidate := range candidates {
		go func() {
			if !c.takesUploads(ctx, candidate) {
				candidate = ""
			}
			answers <- candidate
		}()
	}
	for range candidates {
		if service := <-answers; service != "" {
			c.uploadServices.put(server, service)
			return service, nil
		}
	}
	return "", fmt.Errorf("%s has no upload service: turn on Prosody's http_file_share or ejabberd's mod_http_upload, or set xmpp.upload", server)
}

func (c *Component) takesUploads(ctx context.Context, service address) bool {
	reply, err := c.query(ctx, service, xmltree.New(disco.NSInfo, "query"))
	return err == nil && slices.Contains(featuresIn(reply.In(disco.NSInfo)), nsUpload)
}
