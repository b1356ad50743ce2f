package component

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"mellium.im/xmpp/disco"

	peer "jinglesip/internal/testpeer"
)

func TestUploadSlots(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const service = "upload." + peer.UserDomain
		server, uploads, silent := r.device(peer.UserDomain), r.device(service, nsUpload), r.device("silent."+peer.UserDomain)
		silent.Asleep.Store(true)
		upload := Upload{User: alice, Name: "a.jpg", ContentType: "image/jpeg", Size: 7}
		request := func() (Slot, error) { return r.component.RequestSlot(t.Context(), upload) }

		_, err := request()
		expect(t, "the advice being there", containing("has no upload service")(fmt.Sprint(err)), true)

		server.Answer(func(peer.Stanza) string {
			return "<query xmlns='" + disco.NSItems + "'><item jid='" + silent.JID + "'/><item jid='" + service + "'/></query>"
		})
		slot := func(put string) {
			uploads.Answer(func(peer.Stanza) string {
				return "<slot xmlns='" + nsUpload + "'><put url='" + put + "'><header name='authorization'>a\nb</header>" +
					"<header name='Host'>other</header></put><get url='https://u/get'/></slot>"
			})
		}
		slot("https://u/put")
		began := time.Now()
		got, err := request()
		expect(t, "the slot", fmt.Sprint(got, err), "{https://u/put https://u/get map[Authorization:a b]} <nil>")
		expect(t, "the wait for the silent service", time.Since(began), 0)
		expectXML(t, r.expectStanzas(uploads, "query request")[1], "from='"+peer.Domain+"'", "filename='a.jpg' size='7' content-type='image/jpeg'")

		stanzasAt(server)
		slot("file:///etc/passwd")
		_, err = request()
		expect(t, "the error", fmt.Sprint(err), service+" gives a slot without two HTTP URLs")
		r.expectStanzas(server, "")

		refuseWith(uploads, "forbidden", "")
		_, err = request()
		expect(t, "the advice being there", containing("http_file_share_access")(fmt.Sprint(err)), true)

		upload.Service = silent.JID
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err = r.component.RequestSlot(ctx, upload)
		expect(t, "the deadline being blamed", errors.Is(err, context.DeadlineExceeded), true)
	})
}
